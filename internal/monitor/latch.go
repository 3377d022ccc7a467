package monitor

import (
	"fmt"
	"regexp"

	"failover-monitor/actions"
	"failover-monitor/breaker"
	"failover-monitor/internal/decide"
)

const journalPrefix = "run-"

var runID = regexp.MustCompile(`^[0-9-]+$`)

// standing is where the breaker says that things stand.
type standing struct {
	// latch is nil when the breaker is clear.
	latch *breaker.Latch
	// run is the journal that the latch names. It is nil if there is none that we can
	// use, and unexplained then says why.
	run         *actions.Run
	unexplained string
	// unsaved is true while run is newer than its file.
	unsaved bool
	// guess is the site whose database has been seen on the newest timeline, for a latch that does not say.
	guess         string
	guessTimeline int
}

// refresh reads the latch and the pause again, since a person may have changed either.
// While a run executes, it is the authority.
func (m *Monitor) refresh() {
	m.loadPause()
	if m.executing || m.steering {
		return
	}
	latch, err := m.store.Latch()
	switch {
	case latch == nil:
		if m.latch != nil {
			m.log.Warn("the breaker is clear again")
		}
		m.standing = standing{}
	case m.run != nil && m.run.ID == latch.Run && m.opts.Cluster == nil:
		m.latch = latch
	default:
		m.latch, m.run, m.unsaved = latch, nil, false
		if err == nil {
			m.run, err = m.journalOf(latch)
		}
		if m.unexplained = ""; err != nil {
			m.unexplained = m.clean(err.Error())
		}
	}
}

func (m *Monitor) journalOf(latch *breaker.Latch) (*actions.Run, error) {
	if !runID.MatchString(latch.Run) {
		return nil, fmt.Errorf("the breaker file %s names no run", m.store.Path())
	}
	run, err := breaker.Load[actions.Run](m.store, journalPrefix+latch.Run)
	if err != nil {
		return nil, fmt.Errorf("the journal of run %s cannot be used: %w", latch.Run, err)
	}
	if run.ID != latch.Run || !m.estate.has(run.From) || run.To != m.estate.other(run.From) {
		return nil, fmt.Errorf("run %s moved from %s to %s, which are not the configured sites", latch.Run, run.From, run.To)
	}
	return &run, nil
}

// active returns the site that should be serving.
func (m *Monitor) active() string { return m.standing.active(m.estate) }

func (s standing) active(estate *Estate) string {
	switch {
	case s.latch == nil:
		return estate.Primary
	case s.run != nil && s.run.Moved():
		return s.run.To
	case s.run != nil:
		return s.run.From
	}
	for _, site := range []string{s.latch.Active, s.guess, s.latch.From} {
		if estate.has(site) {
			return site
		}
	}
	return estate.Primary
}

// guessActive keeps watch on the right site when the latch is empty or damaged.
func (m *Monitor) guessActive(seen observation) {
	for name, site := range seen.sites {
		if db := site.Database; m.latch != nil && db.Writable() && db.Timeline > m.guessTimeline {
			m.guess, m.guessTimeline = name, db.Timeline
		}
	}
}

// resumable reports whether the latch is that of an open run which this process may execute.
func (m *Monitor) resumable() bool {
	return m.run != nil && m.run.Outcome == "" && (m.executing || (m.opts.DryRun == nil && m.estate.Rule.Mode != decide.Observe))
}

// unfinished reports whether the latched run has steps left, and has not made the other site the active one.
func (m *Monitor) unfinished() bool {
	return m.run != nil && (m.run.Outcome == "" || m.run.Outcome == actions.Incomplete) && !m.run.Moved()
}

// deciding reports whether the latch is our own run's, which still needs the rule's evidence.
func (m *Monitor) deciding() bool { return m.resumable() && !m.run.Committed }

// settle brings the latch into line with a run that has ended: it gains the outcome
// or, if the run was dropped, gives way to what was there before.
func (m *Monitor) settle() error {
	if m.unsaved {
		if err := m.saveRun(*m.run); err != nil {
			return err
		}
	}
	latch := *m.latch
	var err error
	switch {
	case m.run.Outcome == actions.Dropped && latch.Previous == nil:
		if err = m.store.Clear(); err == nil {
			m.standing = standing{}
		}
	case m.run.Outcome == actions.Dropped:
		if err = m.store.Update(*latch.Previous); err == nil {
			m.refresh()
		}
	case latch.Outcome != string(m.run.Outcome) || latch.Active != m.active():
		latch.Outcome, latch.Active = string(m.run.Outcome), m.active()
		if err = m.store.Update(latch); err == nil {
			m.latch = &latch
		}
	}
	return err
}
