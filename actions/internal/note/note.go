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

// Findings notes what a step has found in its way and goes on from. Those that would fail a check are paged.
func Findings(move actions.Move, findings []actions.Finding) {
	notes := make([]actions.Note, len(findings))
	for i, f := range findings {
		notes[i] = actions.Note{Warning: !f.Warning, Text: f.Text}
	}
	move.Note(notes...)
}
