// Package note puts a step's changes into its journal.
package note

import "failover-monitor/actions"

// Each notes a line for each item, in one write.
func Each[T any](move actions.Move, items []T, line func(T) string) {
	notes := make([]actions.Note, len(items))
	for i, item := range items {
		notes[i].Text = line(item)
	}
	move.Note(notes...)
}
