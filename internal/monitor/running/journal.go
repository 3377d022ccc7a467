package running

import (
	"context"
	"errors"

	"failover-monitor/actions"
	"failover-monitor/internal/monitor/seat"
	"failover-monitor/internal/monitor/snapshot"
)

// journal is a runner's way to the record, for work that belongs to one term of leading, and ends with stopped.
type journal struct {
	*Driver
	term    int64
	stopped context.Context
}

func (j journal) Save(run actions.Run) (err error) {
	j.Turn(func(s snapshot.Snapshot) {
		if j.term == 0 || s.Seat.Term != j.term {
			err = seat.ErrDeposed
			return
		}
		// In a turn, so that a pause or an abort comes wholly before an irreversible change, or wholly after.
		for i, step := range run.Steps {
			if j.stopped.Err() != nil && step.Crossed && !s.Run.Steps[i].Crossed && !run.Committed {
				err = context.Canceled
				return
			}
		}
		j.follow(*s.Run, run)
		if err = j.Record.Save(run); err != nil && !errors.Is(err, seat.ErrDeposed) {
			j.Notebook.Failed = err
		}
	})
	return err
}

// show takes a change that need not be durable.
func (d *Driver) show(run actions.Run) {
	d.Turn(func(s snapshot.Snapshot) {
		d.follow(*s.Run, run)
		_ = d.Record.Show(run) // It changes no phase.
	})
}

// follow logs a run's progress.
func (d *Driver) follow(before, run actions.Run) {
	for i, step := range run.Steps {
		was := before.Steps[i]
		for _, note := range step.Notes[min(len(was.Notes), len(step.Notes)):] {
			d.Log.Info("step", "name", step.Name, "note", note.Text)
		}
		if step.Status != was.Status || step.Result != was.Result {
			d.Log.Info("step", "name", step.Name, "status", step.Status, "result", step.Result)
		}
	}
	if d.State.Waiting = false; run.Moved() != before.Moved() || run.Aside() != before.Aside() {
		d.Changed("")
	}
}

// Messenger is how steps reach people.
type Messenger struct{ Driver *Driver }

// Channels implements actions.Messenger.
func (m Messenger) Channels() (names []string) {
	for _, channel := range m.Driver.Latest().Estate.Channels {
		names = append(names, channel.Name())
	}
	return names
}

// Announce implements actions.Messenger. The page follows from the turn.
func (m Messenger) Announce(ctx context.Context, run actions.Run) error {
	m.Driver.Turn(func(snapshot.Snapshot) { m.Driver.State.Announced = run.ID })
	return m.Driver.Outbox.Hurry(ctx)
}

// Post implements actions.Messenger.
func (m Messenger) Post(ctx context.Context, text string) error {
	m.Driver.Outbox.Post(text)
	return m.Driver.Outbox.Hurry(ctx)
}
