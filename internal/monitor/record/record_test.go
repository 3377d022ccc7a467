package record_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/sample"
	"failover-monitor/internal/monitor/record"
)

var phases = []record.Phase{
	record.Preparing, record.Asked, record.Committed, record.Stopped, record.Awaiting, record.Incomplete, record.Complete, record.Dropped,
}

func TestTheDocsDrawTheTableOfMoves(t *testing.T) {
	diagram := "```mermaid\nstateDiagram-v2\n    [*] --> preparing\n"
	for _, move := range record.Moves {
		diagram += fmt.Sprintf("    %s --> %s: %s\n", move.From, move.To, move.When)
	}
	doc, err := os.ReadFile("../../../docs/architecture.md")
	expect.OK(t, err)
	if diagram += "```\n"; !strings.Contains(string(doc), diagram) {
		t.Fatalf("docs/architecture.md should have:\n%s", diagram)
	}
}

func TestOnlyTheMovesInTheTableAreRecorded(t *testing.T) {
	r := record.New(sample.Store(t), sample.Quiet, sample.AsItIs)
	var allowed []string
	for _, from := range phases {
		expect.Equal(t, record.PhaseOf(sample.Run(from)), from)
		for _, to := range phases {
			r.Standing.Run = new(sample.Run(from))
			if err := r.Show(sample.Run(to)); err != nil {
				expect.Equal(t, r.Standing.Phase(), from)
			} else if from != to {
				allowed = append(allowed, fmt.Sprint(from, ">", to))
			}
		}
	}
	expect.Equal(t, len(allowed), len(record.Moves))
	expect.Lacks(t, allowed, "asked>dropped", "awaiting>dropped", "committed>dropped", "incomplete>dropped", " complete>", "dropped>")
}

func TestADroppedRunGivesWayToTheLatchBeforeIt(t *testing.T) {
	store, e := sample.Store(t), new(sample.Sites).Estate()
	r := record.New(store, sample.Quiet, sample.AsItIs)
	end := func(run actions.Run, outcome record.Phase) {
		t.Helper()
		expect.OK(t, r.Begin(run))
		ended := sample.Run(outcome)
		ended.ID, ended.From, ended.To = r.Standing.Run.ID, run.From, run.To
		expect.OK(t, errors.Join(r.Save(ended), r.Settle(e)))
		time.Sleep(time.Millisecond) // An ID is a time.
	}
	there, back := sample.Run(record.Preparing), sample.Run(record.Preparing)
	back.From, back.To = "west", "east"
	end(there, record.Dropped)
	expect.Equal(t, record.Read(store, e).Latch == nil, true)
	end(there, record.Complete)
	end(back, record.Dropped)
	stored := record.Read(store, e)
	expect.Equal(t, []any{stored.ActiveIn(e), stored.Latch.Outcome, len(r.History().Runs)}, []any{"west", "complete", 3})
}

func TestAPauseThatCannotBeReadStands(t *testing.T) {
	store := sample.Store(t)
	r := record.New(store, sample.Quiet, sample.AsItIs)
	expect.OK(t, os.WriteFile(strings.TrimSuffix(store.Path(), "latch")+"pause.json", []byte("{"), 0o600))
	r.RefreshPause()
	expect.Equal(t, []bool{r.Pause.Stands(time.Now()), r.Pause.Unreadable != ""}, []bool{true, true})
	expect.OK(t, r.SetPause(record.Pause{}))
	expect.Equal(t, r.Pause.Stands(time.Now()), false)
}
