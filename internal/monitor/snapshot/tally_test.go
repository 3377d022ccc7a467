package snapshot_test

import (
	"testing"

	"failover-monitor/internal/decide"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/sample"
	"failover-monitor/internal/monitor/snapshot"
)

func TestATallyThatHasBeenPublishedNeverChanges(t *testing.T) {
	down := sample.Look(decide.Counting).Round
	first := snapshot.Tally{}.After(down).Entered("suspect")
	second := first.After(down).After(sample.Look(decide.Healthy).Round).Entered("suspect")
	expect.Equal(t, []any{first.Strips["east"], first.Failures[0].Rounds, first.Transitions["suspect"]}, []any{"d", 1, 1})
	expect.Equal(t, []any{second.Strips["east"], second.Failures[0].Rounds, second.Transitions["suspect"]}, []any{"ddu", 2, 2})
}
