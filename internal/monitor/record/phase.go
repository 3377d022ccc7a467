package record

import (
	"fmt"

	"failover-monitor/actions"
)

// Phase is the state of a run. It follows from the journal, and is not stored.
type Phase string

// The phases. A run is open in the first three, and has ended in the others.
const (
	// Preparing has done nothing that cannot be undone.
	Preparing Phase = "preparing"
	// Asked may have asked for a promotion, which has not been seen to happen.
	Asked Phase = "asked"
	// Committed has done something irreversible.
	Committed Phase = "committed"
	// Stopped, Awaiting and Incomplete are those three after a step has failed.
	Stopped    Phase = "stopped"
	Awaiting   Phase = "awaiting"
	Incomplete Phase = "incomplete"
	Complete   Phase = "complete"
	Dropped    Phase = "dropped"
)

// Move is a change of phase.
type Move struct {
	From, To Phase
	When     string
}

// Moves is every change of phase that a journal may show. docs/architecture.md draws it.
var Moves = []Move{
	{Preparing, Asked, "a promotion is about to be asked for"},
	{Preparing, Committed, "another irreversible step takes effect"},
	{Preparing, Stopped, "a step fails"},
	{Preparing, Dropped, "the site recovers, or a person aborts or pauses"},
	{Preparing, Complete, "no step was irreversible"},
	{Asked, Committed, "the promotion is seen"},
	{Asked, Preparing, "the request is refused or withdrawn"},
	{Asked, Awaiting, "the step's time is up"},
	{Committed, Complete, "every step is done"},
	{Committed, Incomplete, "a step fails"},
	{Committed, Preparing, "people have rebuilt the standby"},
	{Stopped, Preparing, "resume, or failover"},
	{Stopped, Committed, "resume skips the promotion"},
	{Stopped, Dropped, "abort"},
	{Awaiting, Asked, "the promotion comes, or resume"},
	{Awaiting, Committed, "resume skips the promotion"},
	{Awaiting, Stopped, "abort finds the request withdrawn"},
	{Incomplete, Committed, "resume"},
}

// PhaseOf returns a run's phase.
func PhaseOf(run actions.Run) Phase {
	open, failed := Preparing, Stopped
	if run.Committed {
		open, failed = Committed, Incomplete
	} else if run.Asked() {
		open, failed = Asked, Awaiting
	}
	switch run.Outcome {
	case "":
		return open
	case actions.Complete:
		return Complete
	case actions.Dropped:
		return Dropped
	}
	return failed
}

// Open reports whether a run in this phase has yet to end.
func (p Phase) Open() bool { return p == Preparing || p == Asked || p == Committed }

// allow fails unless Moves lets a run become another.
func allow(before, after actions.Run) error {
	from, to := PhaseOf(before), PhaseOf(after)
	for _, move := range Moves {
		if from == to || (move.From == from && move.To == to) {
			return nil
		}
	}
	return fmt.Errorf("cannot record run %s as %s when it is %s", after.ID, to, from)
}
