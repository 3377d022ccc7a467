package monitor

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/observe"
	"failover-monitor/internal/monitor/pages"
	"failover-monitor/internal/monitor/snapshot"
	"failover-monitor/internal/monitor/status"
)

// trialRounds is how many intervals pass between write tests while all is well.
const trialRounds = 15

// Run probes and decides until ctx ends.
func (m *Monitor) Run(ctx context.Context) {
	// A run that has committed must not wait for a round. One that has not waits at its gate until the rule has been met afresh.
	m.turn(func(snapshot.Snapshot) {
		m.state.Looping = true
		m.driver.CarryOn(false)
	})
	pace := newPacer(m.opts.ProgressEvery, m.early, func() {
		if m.opts.Progress != nil {
			m.opts.Progress(m.Status().Sentence)
		}
	})
	defer pace.stop()
	for {
		e := m.latest().Estate
		seen, ok := pace.during(ctx, e.Rule.Timeout, func() observe.Seen { return observe.Once(ctx, e, m.opts.Clean) })
		if !ok {
			return
		}
		m.turn(func(snapshot.Snapshot) { m.round(e, seen) })
		if !pace.rest(ctx, m.logRound(e)) {
			return
		}
	}
}

// round takes one observation from top to bottom. Its turn then reports the result.
func (m *Monitor) round(e *Estate, seen observe.Seen) {
	m.refresh()
	m.record.Guess(seen)
	before := m.now()
	round := before.Round(seen)
	m.state.Last, m.state.Unled = observe.Judge(e, before.Last.Rule, round), before.Seat.Unled != ""
	m.state.Tally = m.state.Tally.After(round)

	m.driver.Refused = nil
	m.act()

	s := m.now()
	// A run that has just begun has the disk to itself, and the next round stores the memory.
	if !s.Executing || before.Executing {
		m.notebook.KeepMemory(s.Last.Rule.Memory)
	}
	if !s.Executing {
		m.notebook.Try(m.opts.Writable, trialRounds*e.Rule.Interval, round.End)
	}
	if !s.DryRun {
		m.crew.Start(s)
	}
	// This round has answered any call for an early one, unless it saw the sites in passing.
	select {
	case <-m.early:
	default:
	}
	if round.Start.Before(s.Settled) && !s.Executing {
		m.lookSoon()
	}
}

// act does what the last round and the other monitors' votes call for.
func (m *Monitor) act() {
	e := m.state.Estate
	m.seat.Vote(e, m.state.Last)
	m.state.Last = m.seat.Count(e, m.state.Last)
	m.driver.Judged()

	s := m.now()
	last := s.Last
	last.Round.Latched = s.Shut() // It may have changed since.
	switch {
	case !s.Seat.Leads || s.Steering:
	case (!s.Executing || s.Waiting) && m.seat.HandOver(m.life, e, last):
	case s.Latch != nil:
		m.driver.CarryOn(s.Current() && last.Round.Standby.Database.Primary())
	case last.Verdict.Reason != decide.Confirmed || !s.Current() || !last.Fresh(e):
	case !s.DryRun:
		m.driver.Refused = m.driver.Begin(last.OutageRun(e), m.driver.RoundGate())
	case !m.rehearsed.Equal(last.Verdict.Since):
		m.rehearsed = last.Verdict.Since
		m.background(func(ctx context.Context) { m.opts.DryRun(m.crew.Bench(ctx, last).Due(ctx, last)) })
	}
}

// catchUp follows whatever the other monitors have done, so that a deciding vote or a lost leader is acted on at once.
func (m *Monitor) catchUp(s snapshot.Snapshot) {
	if m.life.Err() != nil {
		return
	}
	busy := s.Executing || s.Steering
	news := m.seat.Catch(s.Active(), busy)
	if news.Lead {
		m.driver.Stop(false)
	}
	if news.State {
		if m.record.RefreshPause(); !busy {
			m.record.Reload(s.Estate)
		}
		if m.now().Active() != s.Active() {
			m.startAfresh()
		}
	}
	if s.Looping {
		m.act()
	} else {
		m.seat.Vote(s.Estate, s.Last)
	}
}

// turn calls change while nothing else runs. Then pages, hooks and status follow from the new state.
func (m *Monitor) turn(change func(snapshot.Snapshot)) {
	m.turns <- struct{}{}
	defer func() { <-m.turns }()
	change(m.now())

	s := m.now()
	m.leases.Follow(s)
	wanted := pages.Wanted(s)
	m.outbox.Follow(wanted, pages.Fates(s, wanted))
	m.seat.SharePages()
	m.outbox.Remind(s.Estate.RepeatEvery, func(key string) bool { return pages.Repeats(s, key) })
	m.outbox.Refresh(func(key string) bool { return pages.Ours(s, key) })
	state, reason, sentence := status.Account(s)
	if begun := s.Tally.Rounds > 0 || s.Executing || m.told.State != ""; s.Looping && begun {
		told := actions.Change{Service: s.Estate.Name, State: string(state), Previous: m.told.State, Reason: string(reason), Sentence: sentence, Active: s.Active()}
		if told.State != told.Previous {
			m.state.Tally = m.state.Tally.Entered(told.State)
			m.crew.Tell(s, told)
		}
		if told.State != told.Previous || told.Reason != m.told.Reason {
			m.opts.Log.Info("state", "state", state, "reason", reason, "sentence", sentence)
		}
		m.told = told
	}
	m.published.Store(new(m.now()))
}

// now gathers the parts' states.
func (m *Monitor) now() snapshot.Snapshot {
	text := func(err error) string {
		if err == nil {
			return ""
		}
		return m.opts.Clean(err.Error())
	}
	refused := text(m.driver.Refused)
	return snapshot.Snapshot{
		At: time.Now(), Loop: m.state, Standing: m.record.Standing, Pause: m.record.Pause, Drill: m.record.Drill, Baselines: m.notebook.Baselines,
		Storage: snapshot.Storage{Refused: refused, Error: cmp.Or(refused, text(m.notebook.Failed)), Tested: !m.notebook.Tested.IsZero()},
		Seat:    m.seat.View(), Granted: m.leases.Granted(),
		Execution: m.driver.State, Findings: m.crew.Findings, Pages: m.outbox.Pages(), Failing: m.outbox.Failing(),
	}
}

// refresh reads the record again. While a run executes or is steered, it is the authority.
func (m *Monitor) refresh() {
	if m.record.RefreshPause(); !m.driver.State.Executing && !m.driver.State.Steering {
		m.record.Refresh(m.state.Estate)
	}
}

// startAfresh forgets what the probes saw while the sites were changing, and looks
// again soon. The count restarts too, so the early round cannot hurry a failover.
func (m *Monitor) startAfresh() {
	m.state.Last.Rule, m.state.Settled = decide.State{Memory: m.state.Last.Rule.Memory}, time.Now()
	m.lookSoon()
}

func (m *Monitor) lookSoon() {
	select {
	case m.early <- struct{}{}:
	default:
	}
}

// peek judges extra rounds, outside a turn.
func (m *Monitor) peek(ctx context.Context) (look observe.Judged) {
	s := m.latest()
	look = observe.Peek(ctx, s.Estate, s.Last.Rule, func() (round decide.Round) {
		seen := observe.Once(ctx, s.Estate, m.opts.Clean)
		m.turn(func(snapshot.Snapshot) {
			m.refresh()
			m.record.Guess(seen)
			round = m.now().Round(seen)
		})
		return round
	})
	m.turn(func(now snapshot.Snapshot) { look = m.seat.Count(now.Estate, look) })
	return look
}

// logRound logs the last round, and returns the time from its start to the next.
func (m *Monitor) logRound(e *Estate) time.Duration {
	s := m.latest()
	round := s.Last.Round
	state, reason, _ := status.Account(s)
	m.opts.Log.Info("round", "state", state, "reason", reason, "failures", s.Last.Verdict.Failures, "active", round.Active.Name,
		slog.Group("site", round.Active.Name, observe.Summary(round.Active), round.Standby.Name, observe.Summary(round.Standby)))
	if round.Active.Trigger().Health == decide.Down && !round.Latched {
		return e.Recheck
	}
	return e.Rule.Interval
}
