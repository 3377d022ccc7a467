// Package record keeps what the monitor stores: the latch, the journals, the pause and the history,
// which belong to the service, and a notebook of its own. Its types are for one goroutine at a time.
package record

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/breaker"
	"failover-monitor/internal/monitor/estate"
	"failover-monitor/internal/monitor/observe"
	"failover-monitor/internal/report"
)

const pauseDocument, drillDocument = "pause", "drill"

// Record is the service's state, and what was last read of it.
type Record struct {
	Standing Standing
	Pause    Pause
	// Drill is the last that came back, or nil.
	Drill *report.Drill

	store *breaker.Breaker
	log   *slog.Logger
	clean func(string) string
}

// New returns a record that has read nothing yet.
func New(store *breaker.Breaker, log *slog.Logger, clean func(string) string) *Record {
	return &Record{store: store, log: log, clean: clean}
}

// Refresh reads the latch again, since a person may have changed it. It keeps the journal that it has, which may be newer than its file.
func (r *Record) Refresh(e *estate.Estate) {
	if latch, _ := r.store.Latch(); latch != nil && r.Standing.Run != nil && r.Standing.Run.ID == latch.Run {
		r.Standing.Latch = latch
		return
	}
	r.Reload(e)
}

// Reload reads the latch and its journal again.
func (r *Record) Reload(e *estate.Estate) {
	before := r.Standing
	r.Standing = Read(r.store, e)
	r.Standing.Unexplained = r.clean(r.Standing.Unexplained)
	if r.Standing.Latch != nil {
		r.Standing.guess, r.Standing.guessTimeline = before.guess, before.guessTimeline
	} else if before.Latch != nil {
		r.log.Warn("the breaker is clear again")
	}
}

// Guess keeps watch on the right site when the latch is empty or damaged.
func (r *Record) Guess(seen observe.Seen) {
	for name, site := range seen.Sites {
		if s, db := &r.Standing, site.Database; s.Latch != nil && db.Writable() && db.Timeline > s.guessTimeline {
			s.guess, s.guessTimeline = name, db.Timeline
		}
	}
}

// Begin gives a run its ID, and makes its journal and then the latch durable.
// A journal that no latch names is history, so a crash between the two changes nothing.
func (r *Record) Begin(run actions.Run) error {
	if run.StartedAt = time.Now(); r.Standing.Run != nil {
		run.Kept = r.Standing.Run.Kept
	}
	run.ID = strings.Replace(run.StartedAt.UTC().Format("20060102-150405.000"), ".", "-", 1)
	if err := breaker.Save(r.store, JournalPrefix+run.ID, run); err != nil {
		return err
	}
	latch := breaker.Latch{Run: run.ID, From: run.From, To: run.To, At: run.StartedAt, Reason: run.Reason}
	if run.Moved() { // It has nothing to move.
		latch.Active = run.To
	}
	write := r.store.Trip
	if r.Standing.Latch != nil {
		previous := *r.Standing.Latch
		previous.Previous, previous.Active = nil, cmp.Or(latch.Active, run.From)
		latch.Previous, write = &previous, r.store.Update
	}
	if err := write(latch); err != nil {
		if now, _ := r.store.Latch(); now == nil || now.Run != run.ID {
			_ = r.store.Delete(JournalPrefix + run.ID) // Or each round would leave another.
		}
		return err
	}
	r.Standing = Standing{Latch: &latch, Run: &run}
	return nil
}

// Reopen makes the latched run an open one again, as given.
func (r *Record) Reopen(run actions.Run) error {
	latch := *r.Standing.Latch
	// The new time tells a cluster that this latch, and its journal, are newer than its own copy.
	latch.Outcome, latch.Active, latch.At = "", "", time.Now()
	err := allow(*r.Standing.Run, run)
	if err == nil {
		err = r.store.Update(latch)
	}
	if err == nil {
		err = breaker.Save(r.store, JournalPrefix+run.ID, run)
	}
	if err == nil {
		r.Standing = Standing{Latch: &latch, Run: &run}
	}
	return err
}

// Harden writes the latch again. The one that was read may never have reached stable storage.
func (r *Record) Harden() error { return r.store.Update(*r.Standing.Latch) }

// Show takes a change of the latched run that need not be durable.
func (r *Record) Show(run actions.Run) error {
	err := allow(*r.Standing.Run, run)
	if err == nil {
		r.Standing.Run = &run
	}
	return err
}

// Save makes a change of the latched run durable. If the disk fails, it is still remembered.
func (r *Record) Save(run actions.Run) error {
	if err := r.Show(run); err != nil {
		return err
	}
	err := breaker.Save(r.store, JournalPrefix+run.ID, run)
	r.Standing.Unsaved = err != nil
	return err
}

// Settle brings the latch into line with a run that has ended: it gains the outcome
// or, if the run was dropped, gives way to what was there before.
func (r *Record) Settle(e *estate.Estate) (err error) {
	run, latch, active := *r.Standing.Run, *r.Standing.Latch, r.Standing.ActiveIn(e)
	if r.Standing.Unsaved {
		if err := r.Save(run); err != nil {
			return err
		}
	}
	switch {
	case run.Outcome == actions.Dropped && latch.Previous == nil:
		return r.Clear()
	case run.Outcome == actions.Dropped:
		// The earlier run is the latched one again. Its journal may be gone, and then so is its sequel.
		if earlier, unread := r.Journal(latch.Previous.Run); unread == nil && (earlier.Errand != nil || run.Kept != nil) {
			EndErrand(&earlier, fmt.Sprintf("run %s was dropped: %s", run.ID, run.Why))
			earlier.Kept = run.Kept
			if err := breaker.Save(r.store, JournalPrefix+earlier.ID, earlier); err != nil {
				return err
			}
		}
		if err = r.store.Update(*latch.Previous); err == nil {
			r.Reload(e)
		}
	case latch.Outcome != string(run.Outcome) || latch.Active != active:
		latch.Outcome, latch.Active = string(run.Outcome), active
		if err = r.store.Update(latch); err == nil {
			r.Standing.Latch = &latch
		}
	}
	return err
}

// Clear removes the latch.
func (r *Record) Clear() error {
	err := r.store.Clear()
	if err == nil {
		r.Standing = Standing{}
	}
	return err
}

// SetDrill stores the result of a drill.
func (r *Record) SetDrill(drill report.Drill) error {
	defer r.RefreshPause()
	return breaker.Save(r.store, drillDocument, drill)
}

// RefreshPause reads the pause again, and the last drill.
func (r *Record) RefreshPause() {
	drill, err := breaker.Load[report.Drill](r.store, drillDocument)
	if r.Drill = &drill; err != nil { // One that is damaged is forgotten.
		r.Drill = nil
	}
	if r.Pause, err = breaker.Load[Pause](r.store, pauseDocument); err != nil && !errors.Is(err, fs.ErrNotExist) {
		why := r.clean(err.Error())
		r.Pause = Pause{Until: time.Now().Add(LongestPause), By: "unknown", Reason: why, Unreadable: why}
	}
}

// SetPause stores a pause or, given the zero one, lifts it.
func (r *Record) SetPause(pause Pause) error {
	defer r.RefreshPause()
	if pause.Until.IsZero() {
		return r.store.Delete(pauseDocument)
	}
	return breaker.Save(r.store, pauseDocument, pause)
}
