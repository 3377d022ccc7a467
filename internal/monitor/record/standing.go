package record

import (
	"fmt"
	"regexp"
	"time"

	"failover-monitor/actions"
	"failover-monitor/breaker"
	"failover-monitor/internal/monitor/estate"
)

// JournalPrefix begins the name of a run's document.
const JournalPrefix = "run-"

// RunID matches the ID of a run.
var RunID = regexp.MustCompile(`^[0-9-]+$`)

// Standing is where the breaker says that things stand. What it points to never changes.
type Standing struct {
	// Latch is nil when the breaker is clear.
	Latch *breaker.Latch
	// Run is the journal that the latch names. It is nil if there is none that we can use, and Unexplained then says why.
	Run         *actions.Run
	Unexplained string
	// Unsaved is true while Run is newer than its file.
	Unsaved bool
	// guess is the site whose database has been seen on the newest timeline, for a latch that does not say.
	guess         string
	guessTimeline int
}

// Read returns what a store holds.
func Read(store *breaker.Breaker, e *estate.Estate) (s Standing) {
	latch, err := store.Latch()
	if s.Latch = latch; latch != nil && err == nil {
		s.Run, err = journalOf(store, e, latch)
	}
	if err != nil {
		s.Unexplained = err.Error()
	}
	return s
}

func journalOf(store *breaker.Breaker, e *estate.Estate, latch *breaker.Latch) (*actions.Run, error) {
	if !RunID.MatchString(latch.Run) {
		return nil, fmt.Errorf("the breaker file %s names no run", store.Path())
	}
	run, err := breaker.Load[actions.Run](store, JournalPrefix+latch.Run)
	if err != nil {
		return nil, fmt.Errorf("the journal of run %s cannot be used: %w", latch.Run, err)
	}
	if run.ID != latch.Run || !e.Has(run.From) || run.To != e.Other(run.From) {
		return nil, fmt.Errorf("run %s moved from %s to %s, which are not the configured sites", latch.Run, run.From, run.To)
	}
	return &run, nil
}

// ActiveIn returns the site that should be serving.
func (s Standing) ActiveIn(e *estate.Estate) string {
	switch {
	case s.Latch == nil:
		return e.Primary
	case s.Moved():
		return s.Run.To
	case s.Run != nil:
		return s.Run.From
	}
	for _, site := range []string{s.Latch.Active, s.guess, s.Latch.From} {
		if e.Has(site) {
			return site
		}
	}
	return e.Primary
}

// Phase is the latched run's, or empty if there is none.
func (s Standing) Phase() Phase {
	if s.Run == nil {
		return ""
	}
	return PhaseOf(*s.Run)
}

// Moved reports whether the latched run has made the other site the active one.
func (s Standing) Moved() bool { return s.Run != nil && s.Run.Moved() }

// Unfinished reports whether the latched run has steps left, and has not moved.
func (s Standing) Unfinished() bool {
	return s.Run != nil && s.Phase() != Complete && s.Phase() != Dropped && !s.Moved()
}

// Pause stops automatic failover from one time until another.
type Pause struct {
	At     time.Time `json:"at,omitzero"`
	Until  time.Time `json:"until"`
	By     string    `json:"by"`
	Reason string    `json:"reason"`
	// Unreadable is why the stored pause cannot be read. It then stands: someone wanted nothing to move.
	Unreadable string `json:"-"`
}

// LongestPause keeps a slip of the unit from disarming the monitor for good.
const LongestPause = 30 * 24 * time.Hour

// Stands reports whether the pause is in force at a time.
func (p Pause) Stands(now time.Time) bool { return now.Before(p.Until) }

// Ends words when it ends.
func (p Pause) Ends() string { return p.Until.UTC().Format(time.RFC3339) }
