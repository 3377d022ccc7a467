package lab

import (
	"encoding/csv"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// Rescued returns, in order, the IDs of the orders that the guard has saved as rows.
func (g *Guard) Rescued() (ids []int64, err error) {
	err = filepath.WalkDir(g.Path("guard"), func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(entry.Name(), "orders.csv") {
			return err
		}
		text, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		rows, err := csv.NewReader(strings.NewReader(string(text))).ReadAll()
		for _, row := range rows {
			if id, header := strconv.ParseInt(row[0], 10, 64); header == nil {
				ids = append(ids, id)
			}
		}
		return err
	})
	slices.Sort(ids)
	return ids, err
}
