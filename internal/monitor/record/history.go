package record

import (
	"errors"
	"io/fs"
	"slices"
	"time"

	"failover-monitor/actions"
	"failover-monitor/breaker"
)

const (
	eventsDocument = "events"
	keptEvents     = 500
	keptRuns       = 50
)

// Event is something that a person, or the monitor outside a run, did.
type Event struct {
	At      time.Time `json:"at"`
	Command string    `json:"command"`
	By      string    `json:"by"`
	Reason  string    `json:"reason"`
	Detail  string    `json:"detail,omitempty"`
	// Run is the run that the event concerns, if any.
	Run string `json:"run,omitempty"`
}

// History is the past, newest first.
type History struct {
	Runs   []actions.Run `json:"runs"`
	Events []Event       `json:"events"`
	// Unreadable has a line for each file that is left out.
	Unreadable []string `json:"unreadable,omitempty"`
}

// History reads the stored runs and events. Unlike the other methods, it is safe at any time.
func (r *Record) History() History {
	history := History{Runs: []actions.Run{}, Events: []Event{}}
	note := func(err error) {
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			history.Unreadable = append(history.Unreadable, r.clean(err.Error()))
		}
	}
	names, err := r.store.Names(JournalPrefix)
	note(err)
	for _, name := range slices.Backward(names) {
		run, err := breaker.Load[actions.Run](r.store, name)
		if note(err); err == nil {
			history.Runs = append(history.Runs, run)
		}
	}
	events, err := breaker.Load[[]Event](r.store, eventsDocument)
	note(err)
	history.Events = append(history.Events, events...)
	slices.Reverse(history.Events)
	return history
}

// Journal reads a run's.
func (r *Record) Journal(id string) (actions.Run, error) {
	if !RunID.MatchString(id) {
		return actions.Run{}, fs.ErrNotExist
	}
	return breaker.Load[actions.Run](r.store, JournalPrefix+id)
}

// Left returns the last run that had moved production away from a site by a given time.
func (r *Record) Left(site string, by time.Time) (actions.Run, bool) {
	names, _ := r.store.Names(JournalPrefix)
	for _, name := range slices.Backward(names) {
		run, err := breaker.Load[actions.Run](r.store, name)
		if moved := run.Moved() && (run.Errand == nil || run.Errand.Home.IsZero()); err == nil && moved && run.From == site && run.MoveBegan().Before(by) {
			return run, true
		}
	}
	return actions.Run{}, false
}

// Amend changes the journal of a run that is not executing.
func (r *Record) Amend(id string, change func(*actions.Run)) error {
	if latched := r.Standing.Run; latched != nil && latched.ID == id {
		run := latched.Clone()
		change(&run)
		return r.Save(run)
	}
	run, err := r.Journal(id)
	if err != nil {
		return err
	}
	change(&run)
	return breaker.Save(r.store, JournalPrefix+id, run)
}

// Note logs an event and adds it to the history. A failure does not undo what was done.
func (r *Record) Note(event Event) {
	event.At = time.Now()
	r.log.Warn("event", "command", event.Command, "by", event.By, "reason", event.Reason, "detail", event.Detail)
	events, err := breaker.Load[[]Event](r.store, eventsDocument)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		r.log.Error("starting a new list of events", "error", err)
	}
	events = append(events, event)
	if err := breaker.Save(r.store, eventsDocument, events[max(0, len(events)-keptEvents):]); err != nil {
		r.log.Error("the event is only in this log", "error", err)
	}
}

// Prune removes the oldest journals, and never one that the latch names.
func (r *Record) Prune() {
	names, _ := r.store.Names(JournalPrefix)
	for latch := r.Standing.Latch; latch != nil; latch = latch.Previous {
		names = slices.DeleteFunc(names, func(name string) bool { return name == JournalPrefix+latch.Run })
	}
	for _, name := range names[:max(0, len(names)-keptRuns)] {
		if err := r.store.Delete(name); err != nil {
			r.log.Warn("cannot remove an old journal", "error", err)
		}
	}
}
