package rejoin

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// limits are the settings that a replica needs no lower than its primary's, in the order of pg_control.
var limits = []string{"max_connections", "max_worker_processes", "max_wal_senders", "max_prepared_transactions", "max_locks_per_transaction"}

// local is a data folder, as its files tell of it.
type local struct {
	cluster, major string
	// replica is false if it was last run as a primary, even if it would start as a replica now. clean is true after a shutdown.
	replica, clean bool
	history        history
	// checkpoint is its last, and reached is where it is known to have got to. begins is where recovery would begin to read.
	checkpoint, reached, begins lsn
	// rewindable is true if it has logged every change to a page.
	rewindable, commitTimes bool
	walLevel                string
	limits                  map[string]int
}

var backupStart = regexp.MustCompile(`(?m)^START WAL LOCATION: (\S+)`)

// readLocal returns nil if the folder holds no cluster. It reads pg_control itself, whose start is the same from 15 to 18.
func readLocal(dir string) (*local, error) {
	file, err := os.ReadFile(filepath.Join(dir, "global", "pg_control"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("%w; run as root, or as the server's owner", err)
	}
	const floatProof = 1234567.0
	u32 := func(at int) uint32 { return binary.NativeEndian.Uint32(file[at:]) }
	u64 := func(at int) uint64 { return binary.NativeEndian.Uint64(file[at:]) }
	if len(file) < 256 || math.Float64frombits(u64(208)) != floatProof || u32(172) > 2 {
		return nil, fmt.Errorf("the control file in %s is damaged, or of a PostgreSQL that this failover-guard does not know; it knows 15 to 18", dir)
	}
	const shutDown, shutDownInRecovery, inArchiveRecovery = 1, 2, 5
	// Until its first checkpoint, a promoted server has its timeline only as that of the point that recovery must reach.
	state, timeline := u32(16), max(u32(48), u32(144))
	l := &local{
		cluster: strconv.FormatInt(int64(u64(0)), 10), major: majorOf(dir),
		replica: state == shutDownInRecovery || state == inArchiveRecovery, clean: state == shutDown || state == shutDownInRecovery,
		checkpoint: lsn(u64(32)), reached: lsn(max(u64(32)+1, u64(136))), begins: lsn(u64(40)),
		rewindable: file[176] != 0 || u32(252) != 0, commitTimes: file[200] != 0,
		walLevel: []string{"minimal", "replica", "logical"}[u32(172)], limits: map[string]int{},
	}
	for i, name := range limits {
		l.limits[name] = int(u32(180 + 4*i))
	}
	label, _ := os.ReadFile(filepath.Join(dir, "backup_label"))
	if start := backupStart.FindSubmatch(label); start != nil { // A copy that has never been started.
		l.replica, l.clean, l.begins = true, false, parseLSN(string(start[1]))
	}
	text, _ := os.ReadFile(filepath.Join(dir, walFolder, historyFile(timeline)))
	l.history = parseHistory(timeline, text)
	return l, nil
}

// readLocal also refuses a folder that is neither a cluster nor free for one.
func (r *run) readLocal() (*local, error) {
	l, err := readLocal(r.DataDir)
	if err != nil {
		return nil, err
	}
	ours, _ := device(r.DataDir)
	for _, name := range names(r.DataDir) {
		path := filepath.Join(r.DataDir, name)
		info, err := os.Lstat(path)
		if err != nil {
			continue
		}
		theirs, _ := device(path)
		switch data := slices.Contains(dataEntries, name); {
		case l == nil && (data || name == "PG_VERSION" || (name == walFolder && len(place{Link: walFolder, Dir: path}.files("")) > 0)):
			return nil, fmt.Errorf("%s has no control file, and yet has %s; if it is damaged, move its contents away, and its configuration back", r.DataDir, name)
		case l == nil && info.IsDir() && exists(filepath.Join(path, "PG_VERSION")) && !strings.HasPrefix(name, keptPrefix):
			return nil, fmt.Errorf("%s is no data folder, but %s is; correct data_dir", r.DataDir, path)
		case data && (info.Mode()&fs.ModeSymlink != 0 || theirs != ours):
			return nil, Unready{fmt.Errorf("%s is a link or a mount point, which only pg_wal and tablespaces may be; rebuild this server by hand", path)}
		}
	}
	return l, nil
}
