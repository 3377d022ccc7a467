// Package monitor is the loop, and the wiring of the parts in the folders below it:
//
//	observe -> decide -> record -> act -> snapshot -> pages, status, hooks
//
// All state changes in turns, one at a time. Each turn ends by publishing a snapshot, which is all that readers touch.
package monitor

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"failover-monitor/actions"
	"failover-monitor/breaker"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/cluster"
	"failover-monitor/internal/monitor/chores"
	"failover-monitor/internal/monitor/leases"
	"failover-monitor/internal/monitor/observe"
	"failover-monitor/internal/monitor/orders"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/running"
	"failover-monitor/internal/monitor/seat"
	"failover-monitor/internal/monitor/snapshot"
	"failover-monitor/internal/monitor/status"
)

// Options are what stays the same across reloads.
type Options struct {
	Breaker *breaker.Breaker
	// Cluster, if set, holds the latch, the journals and the pause. Breaker then mirrors the latch.
	Cluster *cluster.Node
	Log     *slog.Logger
	// Clean removes secrets and control characters from text that came from outside.
	Clean func(string) string
	// Writable proves that the latch and the journal could be written. It is Breaker.Writable unless set.
	Writable func() error
	// Progress, if set, is called from the loop at least every ProgressEvery, and only while the loop is healthy.
	Progress      func(sentence string)
	ProgressEvery time.Duration
	// Mute keeps every message in the log.
	Mute bool
	// DryRun, if set, is given the plan once per outage, in place of any action.
	DryRun func(Rehearsal)
}

// Monitor watches one estate. Its operations also work when Run is not running.
type Monitor struct {
	opts Options
	// turns admits one turn at a time, and early asks for a round before it is due.
	turns, early chan struct{}
	published    atomic.Pointer[snapshot.Snapshot]
	// life ends with Close. Runs and chores belong to it, not to whoever asked for them.
	life        context.Context
	stop, leave func()
	work        sync.WaitGroup

	outbox   *alert.Outbox
	seat     seat.Seat
	record   *record.Record
	notebook *record.Notebook
	leases   *leases.Keeper
	driver   *running.Driver
	crew     *chores.Crew
	desk     running.Desk

	state snapshot.Loop
	// told is the last change of state, and rehearsed the outage whose plan a dry run has printed.
	told      actions.Change
	rehearsed time.Time
}

// New reads the stored state. Pages that an earlier process left are sent from now on.
func New(e *Estate, opts Options) *Monitor {
	if opts.Writable == nil {
		opts.Writable = opts.Breaker.Writable
	}
	m := &Monitor{
		opts: opts, turns: make(chan struct{}, 1), early: make(chan struct{}, 1),
		state: snapshot.Loop{Estate: e, BreakerPath: opts.Breaker.Path(), DryRun: opts.DryRun != nil},
	}
	m.life, m.stop = context.WithCancel(context.Background())
	host := snapshot.Host{Turn: m.turn, Now: m.now, Go: m.background, Latest: m.latest, Peek: m.peek, Log: opts.Log, Clean: opts.Clean}

	m.outbox = alert.Open(opts.Breaker, opts.Log, opts.Clean)
	m.seat = seat.New(opts.Cluster, opts.Breaker, m.outbox, opts.Log, opts.Clean)
	m.record = record.New(m.seat.Store(), opts.Log, opts.Clean)
	m.notebook, m.state.Last.Rule.Memory = record.OpenNotebook(opts.Breaker, opts.Log)
	m.leases = &leases.Keeper{Host: host, Seat: m.seat}
	m.driver = &running.Driver{Host: host, Leases: m.leases, Record: m.record, Notebook: m.notebook, Seat: m.seat, Outbox: m.outbox, Changed: func(ended actions.Outcome) {
		if m.state.Settled = time.Now(); ended != "" {
			m.state.Tally = m.state.Tally.Ended(ended)
		}
		if !m.driver.State.Executing {
			m.startAfresh()
		}
	}}
	m.crew = &chores.Crew{Host: host, Driver: m.driver, Writable: opts.Writable}
	m.desk = running.Desk{Driver: m.driver, Refresh: m.refresh, Bench: m.crew.Bench, Rearm: func() {
		m.state.Last = observe.Judged{Round: m.state.Last.Round, Rule: m.state.Last.Rule}
		m.crew.Findings.Readiness, m.crew.Findings.Unready = nil, nil
		m.crew.CheckSoon()
		m.startAfresh()
	}}
	m.driver.Do = m.desk.Do

	m.refresh()
	if !opts.Mute {
		m.outbox.SetChannels(e.Channels)
	}
	m.published.Store(new(m.now()))
	m.leave = m.seat.Join(func() { m.turn(m.catchUp) }, func(ctx context.Context, body []byte) []byte {
		return orders.Serve(body, func(request Request) (Result, error) { return m.desk.Do(ctx, request) }, opts.Clean)
	})
	return m
}

// background starts work from a turn, unless the monitor is closing.
func (m *Monitor) background(work func(context.Context)) bool {
	if m.life.Err() != nil {
		return false
	}
	m.work.Go(func() { work(m.life) })
	return true
}

// Close stops all work, and only then gives the seat up. A run in progress stays open, and the next process resumes it.
func (m *Monitor) Close() {
	m.turns <- struct{}{}
	m.stop()
	<-m.turns
	m.work.Wait()
	m.leave()
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	_ = m.outbox.Flush(ctx) // What is left stays on disk.
	m.outbox.Close()
}

// Reload takes a new configuration for the rounds to come. A run keeps the plan that it began with.
func (m *Monitor) Reload(e *Estate) {
	m.turn(func(snapshot.Snapshot) {
		if m.state.Estate, m.state.ReloadError = e, ""; !m.opts.Mute {
			m.outbox.SetChannels(e.Channels)
		}
		if m.crew.CheckSoon(); e.CheckEvery == 0 {
			m.crew.Findings.Readiness, m.crew.Findings.Unready = nil, nil
		}
	})
	m.opts.Log.Info("configuration reloaded")
}

// RejectReload records that the configuration on disk is not the one in use.
func (m *Monitor) RejectReload(err error) {
	why := m.opts.Clean(err.Error())
	m.turn(func(snapshot.Snapshot) { m.state.ReloadError = why })
	m.opts.Log.Error("reload rejected; keeping the old configuration", "error", why)
}

// latest returns the state after the last turn, and never waits.
func (m *Monitor) latest() snapshot.Snapshot {
	s := *m.published.Load()
	s.At = time.Now()
	return s
}

// Status returns the state as of the last turn.
func (m *Monitor) Status() Status { return status.Of(m.latest()) }

// Counts returns the totals since the process started.
func (m *Monitor) Counts() snapshot.Tally { return m.latest().Tally }

// History reads the stored runs and events.
func (m *Monitor) History() History { return m.record.History() }

// Sites returns the site that should be serving, and the other. It fails if another monitor might say otherwise.
func (m *Monitor) Sites(ctx context.Context) (active, other string, err error) {
	s := m.latest()
	active, err = m.seat.Active(ctx, s.Estate, s.Active())
	return active, s.Estate.Other(active), err
}

// Check tests every hold against a simulated outage, and plans every step.
func (m *Monitor) Check(ctx context.Context) Readiness { return m.crew.Check(ctx) }

// Simulate looks at both sites, feeds the loss of the active one to the real rule without waiting, and plans the run.
func (m *Monitor) Simulate(ctx context.Context) Rehearsal {
	live := m.peek(ctx)
	return m.crew.Bench(ctx, live).Simulate(ctx, live)
}

// Do has the leader carry out a request. If it starts a run it returns at once, and Status shows the progress.
func (m *Monitor) Do(ctx context.Context, request Request) (Result, error) {
	request.By, request.Reason = m.opts.Clean(request.By), m.opts.Clean(request.Reason)
	if err := request.Validate(); err != nil {
		return Result{}, err
	}
	// Checked here, not by a leader: each monitor sees an outage begin at its own time.
	if !request.Outage.IsZero() && !request.Outage.Equal(m.latest().Last.Verdict.Since) {
		return Result{}, &RefusedError{Text: "that outage is over; look at failover-monitor status before you approve again"}
	}
	reply, here, err := m.seat.Forward(ctx, request.Encode())
	if here {
		return m.desk.Do(ctx, request)
	}
	if err != nil {
		return Result{}, running.Refusal(err)
	}
	m.turn(m.catchUp) // So that the caller's next look shows the result.
	return orders.Reply(reply)
}
