package main

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

const (
	tableWidth = 80
	labelWidth = 12
)

// table is rows of a label and cells, which share the rest of the width.
type table struct{ strings.Builder }

// row folds each cell under itself. It leaves out a row whose cells are all empty.
func (t *table) row(label string, cells ...string) {
	if strings.Join(cells, "") == "" {
		return
	}
	if utf8.RuneCountInString(label) > labelWidth {
		t.WriteString(label + "\n")
		label = ""
	}
	width := (tableWidth-labelWidth)/len(cells) - 1
	columns, height := make([][]string, len(cells)), 0
	for i, cell := range cells {
		columns[i] = fold(cell, width)
		height = max(height, len(columns[i]))
	}
	for y := range height {
		line := fmt.Sprintf("%-*s", labelWidth, label)
		for _, column := range columns {
			text := ""
			if y < len(column) {
				text = column[y]
			}
			line += fmt.Sprintf(" %-*s", width, text)
		}
		t.WriteString(strings.TrimRight(line, " ") + "\n")
		label = ""
	}
}

// fold breaks text between words, and within one only if it is wider than a line. A command that ends it is kept whole if it fits.
func fold(text string, width int) (lines []string) {
	words := strings.Fields(text)
	if before, command, found := strings.Cut(text, ": failover-"); found && len("failover-"+command) <= width {
		words = append(strings.Fields(before+":"), "failover-"+command)
	}
	for _, word := range words {
		if last := len(lines) - 1; last >= 0 && utf8.RuneCountInString(lines[last]+" "+word) <= width {
			lines[last] += " " + word
			continue
		}
		for part := range slices.Chunk([]rune(word), width) {
			lines = append(lines, string(part))
		}
	}
	return lines
}
