package monitor

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"sync"
	"time"

	"failover-monitor/actions"
	"failover-monitor/breaker"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/cluster"
	"failover-monitor/internal/decide"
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
	// store has the service's state and local this monitor's own. Outside a cluster they are the same.
	store, local *breaker.Breaker
	log          *slog.Logger
	clean        func(string) string
	outbox       *alert.Outbox

	// life ends with Close. Runs and chores belong to it, not to whoever asked for them.
	life context.Context
	stop context.CancelFunc
	work sync.WaitGroup

	// mu guards the rest. It is held across disk writes, and across a leader's
	// writes to etcd, which are bounded; never across any other use of the network.
	mu     sync.Mutex
	estate *Estate
	standing
	pause    Pause
	pauseErr string

	looping bool
	alarm   *time.Timer
	rule    decide.State
	last    view
	judged  chan struct{} // closed and replaced after each round
	// settled is when the sites last changed. A round that began earlier saw them in passing.
	settled time.Time

	member
	executing bool
	abort     context.CancelFunc // ends the execution
	ended     chan struct{}      // closed once it has
	gate      actions.Gate       // the execution's
	again     bool               // the execution was ended only so that it asks its gate again
	steering  bool               // a person's order has the run, and nothing else may start it
	waiting   bool               // the run is at its gate, for want of evidence
	rehearsed time.Time          // the outage whose plan a dry run has printed
	baselines baselines
	hooks     hookQueue
	chores    map[string]*chore
	storage   storage
	readiness *Readiness
	reloadErr string
	tally     tally
}

// New reads the stored state. Pages that an earlier process left are sent from now on.
func New(estate *Estate, opts Options) *Monitor {
	if opts.Writable == nil {
		opts.Writable = opts.Breaker.Writable
	}
	m := &Monitor{
		opts: opts, store: opts.Breaker, local: opts.Breaker, log: opts.Log, clean: opts.Clean, estate: estate,
		outbox: alert.Open(opts.Breaker, opts.Log, opts.Clean),
		judged: make(chan struct{}), abort: func() {}, chores: map[string]*chore{}, tally: newTally(),
	}
	m.life, m.stop = context.WithCancel(context.Background())
	var err error
	if m.rule.Memory, err = breaker.Load[decide.Memory](m.local, memoryDocument); err != nil && !errors.Is(err, fs.ErrNotExist) {
		m.log.Error("starting without memory of earlier rounds; probes must be seen up again", "error", err)
	}
	if opts.Cluster != nil {
		m.store = opts.Breaker.On(opts.Cluster)
	}
	m.loadBaselines()
	m.refresh()
	m.connect()
	m.join()
	return m
}

func (m *Monitor) connect() {
	if !m.opts.Mute {
		m.outbox.SetChannels(m.estate.Channels)
	}
}

// Close stops all work. A run in progress stays open, and the next process resumes it.
func (m *Monitor) Close() {
	m.mu.Lock()
	m.stop()
	m.mu.Unlock()
	m.work.Wait()
	m.leave()
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	_ = m.outbox.Flush(ctx) // What is left stays on disk.
	m.outbox.Close()
}

// Run probes and decides until ctx ends.
func (m *Monitor) Run(ctx context.Context) {
	m.start()
	var tick <-chan time.Time
	if m.opts.ProgressEvery > 0 {
		ticker := time.NewTicker(m.opts.ProgressEvery)
		defer ticker.Stop()
		tick = ticker.C
	}
	// due keeps the cadence: a round's own duration does not delay the next.
	for due := time.Now(); ; {
		m.mu.Lock()
		estate := m.estate
		m.mu.Unlock()
		done := make(chan observation, 1)
		go func() { done <- m.observe(ctx, estate) }()
		seen, ok := await(ctx, m, done, tick, time.Now().Add(2*estate.Rule.Timeout+time.Second))
		if !ok {
			return
		}
		if due = due.Add(m.judge(estate, seen)); due.Before(time.Now()) {
			due = time.Now()
		}
		m.progress()
		if _, ok := await(ctx, m, m.sleep(due), tick, due); !ok {
			return
		}
		if due.After(time.Now()) {
			due = time.Now()
		}
	}
}

// sleep returns the channel that ends the wait for the next round.
func (m *Monitor) sleep(until time.Time) <-chan time.Time {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.last.round.Start.Before(m.settled) && !m.executing {
		until = time.Now()
	}
	m.alarm = time.NewTimer(time.Until(until))
	return m.alarm.C
}

// startAfresh forgets what the probes saw while the sites were changing, and looks
// again soon. The count restarts too, so the early round cannot hurry a failover.
func (m *Monitor) startAfresh() {
	m.rule, m.settled = decide.State{Memory: m.rule.Memory}, time.Now()
	if m.alarm != nil {
		m.alarm.Reset(time.Millisecond)
	}
}

// await receives from c. It reports progress until overdue, so that a round which hangs starves the watchdog.
func await[T any](ctx context.Context, m *Monitor, c <-chan T, tick <-chan time.Time, overdue time.Time) (value T, ok bool) {
	for {
		select {
		case value = <-c:
			return value, ctx.Err() == nil
		case <-ctx.Done():
			return value, false
		case now := <-tick:
			if now.Before(overdue) {
				m.progress()
			}
		}
	}
}

func (m *Monitor) progress() {
	if m.opts.Progress != nil {
		m.mu.Lock()
		_, _, sentence := m.account()
		m.mu.Unlock()
		m.opts.Progress(sentence)
	}
}

// start resumes an open run at once: one that has committed must not wait for a round.
// One that has not waits at its gate until the rule has been met afresh.
func (m *Monitor) start() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.looping = true
	m.resolve(reloadKey)
	m.resolve(StartKey)
	m.carryOn()
}

// judge applies the rule to a round, acts on the verdict, and returns the time until the next round.
func (m *Monitor) judge(estate *Estate, seen observation) time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.refresh()
	round := m.round(seen)
	m.last = view{round: round}
	m.rule, m.last.own = decide.Next(estate.Rule, m.rule, round)
	m.storage.refused, m.stamp = nil, [3]int64{}
	m.act()
	verdict := m.last.verdict

	m.keepMemory()
	m.checkStorage()
	m.page()
	m.doChores()
	m.tally.round(round)
	state, reason := m.noteState()
	m.log.Info("round", "state", state, "reason", reason, "failures", verdict.Failures, "active", round.Active.Name,
		slog.Group("site", round.Active.Name, summary(round.Active), round.Standby.Name, summary(round.Standby)))
	if round.Active.Trigger().Health == decide.Down && !round.Latched {
		return estate.Recheck
	}
	return estate.Rule.Interval
}

// act does what the last round and the other members' votes call for.
func (m *Monitor) act() {
	m.report()
	m.last = m.withVotes(m.last)
	close(m.judged)
	m.judged = make(chan struct{})
	switch last := m.last; {
	case !m.leads() || m.steering || m.handOver():
	case m.latch != nil:
		m.carryOn()
	case last.verdict.Reason != decide.Confirmed || !last.round.Start.After(m.settled) || !last.fresh(m.estate.Rule.Interval):
	case m.opts.DryRun != nil:
		m.rehearseOnce(last)
	default:
		m.storage.refused = m.begin(outageRun(m.estate, last), m.roundGate())
	}
}

// Reload takes a new configuration for the rounds to come. A run keeps the plan that it began with.
func (m *Monitor) Reload(estate *Estate) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.estate, m.reloadErr = estate, ""
	m.connect()
	m.resolve(reloadKey)
	m.choreNamed(checkChore).due = time.Time{}
	m.log.Info("configuration reloaded")
}

// RejectReload records that the configuration on disk is not the one in use.
func (m *Monitor) RejectReload(err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.reloadErr = m.clean(err.Error())
	m.log.Error("reload rejected; keeping the old configuration", "error", m.reloadErr)
	m.raise(alert.Message{
		Key: reloadKey, Summary: "A reload was rejected, and the old configuration is still in use: " + m.reloadErr,
		Cure: "Correct it and reload again. Until then, a restart may fail.",
	}, "faults.md#"+reloadKey)
}
