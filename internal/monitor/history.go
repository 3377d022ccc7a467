package monitor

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

// History reads the stored runs and events.
func (m *Monitor) History() History {
	history := History{Runs: []actions.Run{}, Events: []Event{}}
	note := func(err error) {
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			history.Unreadable = append(history.Unreadable, m.clean(err.Error()))
		}
	}
	names, err := m.store.Names(journalPrefix)
	note(err)
	for _, name := range slices.Backward(names) {
		run, err := breaker.Load[actions.Run](m.store, name)
		if note(err); err == nil {
			history.Runs = append(history.Runs, run)
		}
	}
	events, err := breaker.Load[[]Event](m.store, eventsDocument)
	note(err)
	history.Events = append(history.Events, events...)
	slices.Reverse(history.Events)
	return history
}

// record logs an event and adds it to the history. A failure does not undo what was done.
func (m *Monitor) record(event Event) {
	event.At = time.Now()
	m.log.Warn("event", "command", event.Command, "by", event.By, "reason", event.Reason, "detail", event.Detail)
	events, err := breaker.Load[[]Event](m.store, eventsDocument)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		m.log.Error("starting a new list of events", "error", err)
	}
	events = append(events, event)
	if err := breaker.Save(m.store, eventsDocument, events[max(0, len(events)-keptEvents):]); err != nil {
		m.log.Error("the event is only in this log", "error", err)
	}
}

// pruneHistory removes the oldest journals, and never one that the latch names.
func (m *Monitor) pruneHistory() {
	names, _ := m.store.Names(journalPrefix)
	for latch := m.latch; latch != nil; latch = latch.Previous {
		names = slices.DeleteFunc(names, func(name string) bool { return name == journalPrefix+latch.Run })
	}
	for _, name := range names[:max(0, len(names)-keptRuns)] {
		if err := m.store.Delete(name); err != nil {
			m.log.Warn("cannot remove an old journal", "error", err)
		}
	}
}
