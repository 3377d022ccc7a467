// Package chores is the work that a round starts and does not wait for: readiness checks,
// baselines, the heartbeat, audits, counts of lost writes, fence_on_return and hooks. What it finds goes into the snapshot.
package chores

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/estate"
	"failover-monitor/internal/monitor/observe"
	"failover-monitor/internal/monitor/orders"
	"failover-monitor/internal/monitor/readiness"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/running"
	"failover-monitor/internal/monitor/snapshot"
)

const (
	checkChore = "check"
	timeout    = time.Minute
	// baselineRounds is how many intervals pass between looks at the healthy site, and auditRounds between reading a finished run's changes back.
	baselineRounds, auditRounds = 3, 6
	// loginLead is time enough for a login across a continent.
	loginLead = 500 * time.Millisecond
)

// Crew does the chores. It is used within the loop's turns, except where a method says otherwise.
type Crew struct {
	snapshot.Host
	Driver *running.Driver
	// Writable proves that the latch and the journal could be written.
	Writable func() error
	Findings snapshot.Findings

	schedule map[string]slot
	hooks    hookQueue
	// rechecking is true if the next check has been brought forward to confirm a cause.
	rechecking bool
}

type slot struct {
	busy bool
	due  time.Time
}

// Start begins whatever is due after a round.
func (c *Crew) Start(s snapshot.Snapshot) {
	e, last := s.Estate, s.Last
	every := func(period time.Duration, name string, do func(context.Context)) {
		c.start(name, last.Round.Start.Add(period), do)
	}
	// With every channel failing the heartbeat stops, so that the outside service pages.
	if e.Heartbeat != nil && c.Driver.Outbox.CanPage() {
		every(e.HeartbeatEvery, "heartbeat", func(ctx context.Context) {
			if err := e.Heartbeat(ctx); err != nil && !errors.Is(ctx.Err(), context.Canceled) {
				c.Log.Warn("the heartbeat failed", "error", err)
			}
		})
	}
	if s.Latch == nil && e.CheckEvery > 0 && last.Healthy() {
		every(e.CheckEvery, checkChore, c.checkAndKeep)
	}
	if last.Healthy() && !s.Executing {
		every(baselineRounds*e.Rule.Interval, "baseline", func(ctx context.Context) { c.Bench(ctx, last) })
	}
	if failures := last.Verdict.Failures; s.Latch == nil && failures > 0 && failures+1 == e.Rule.Failures {
		c.Go(func(ctx context.Context) { logInAhead(ctx, e, last.Round) })
	}
	if s.Seat.Leads && !s.Steering && !last.Round.Start.Before(s.Settled) {
		c.startLeaders(s, every)
	}
}

// startLeaders begins the chores that only the leader does, once the sites are at rest.
func (c *Crew) startLeaders(s snapshot.Snapshot, every func(time.Duration, string, func(context.Context))) {
	e, last := s.Estate, s.Last
	if e.FenceOnReturn && (last.Round.Left || (!s.Executing && e.Rule.Mode != decide.Observe)) && last.StrayWriter() {
		every(0, "fence", func(ctx context.Context) { c.fence(ctx, last.Round.Standby.Name) })
	}
	if s.Latch != nil && e.Guarded() {
		every(e.Rule.Interval, "count", c.Driver.Count)
	}
	if s.Moved() && !s.Phase().Open() {
		every(auditRounds*e.Rule.Interval, "audit", func(ctx context.Context) { c.audit(ctx, e, *s.Run) })
	} else if !e.Rule.Database && s.AwaitsPromotion() {
		every(0, "promotion", func(ctx context.Context) { c.lookForPromotion(ctx, e, *s.Run) })
	}
}

// start begins a chore if it is due and not still running, and makes it due again at next.
func (c *Crew) start(name string, next time.Time, do func(context.Context)) {
	if now := c.schedule[name]; now.busy || time.Now().Before(now.due) {
		return
	}
	c.schedule = with(c.schedule, name, slot{true, next})
	c.Go(func(life context.Context) {
		ctx, cancel := context.WithTimeout(life, timeout)
		defer cancel()
		do(ctx)
		c.Turn(func(snapshot.Snapshot) { c.schedule[name] = slot{due: c.schedule[name].due} })
	})
}

// with returns a copy of a map with one more entry.
func with[V any](old map[string]V, key string, value V) map[string]V {
	next := map[string]V{}
	maps.Copy(next, old)
	next[key] = value
	return next
}

// CheckSoon makes the readiness check due.
func (c *Crew) CheckSoon() {
	c.schedule = with(c.schedule, checkChore, slot{busy: c.schedule[checkChore].busy})
}

// Bench is called outside a turn, and prepares to plan after a look. If that found the site healthy, it first takes the steps' baselines there.
func (c *Crew) Bench(ctx context.Context, look observe.Judged) readiness.Bench {
	if site := look.Round.Active.Name; look.Healthy() {
		seen := c.baselines(ctx, c.Latest().Estate, site)
		c.Turn(func(s snapshot.Snapshot) {
			if !s.Looping || s.Last.Healthy() {
				c.Driver.Notebook.KeepBaselines(site, seen)
			}
		})
	}
	s := c.Latest()
	return readiness.Bench{Estate: s.Estate, Baselines: s.Baselines, Drill: s.Drill, Messenger: running.Messenger{Driver: c.Driver}, Clean: c.Clean}
}

func (c *Crew) baselines(ctx context.Context, e *estate.Estate, site string) map[string]json.RawMessage {
	ctx, cancel := context.WithTimeout(ctx, e.Rule.Timeout)
	defer cancel()
	seen := map[string]json.RawMessage{}
	for _, stage := range e.Plan {
		if observer, ok := stage.Step.(actions.Observer); ok {
			if baseline, err := observer.Observe(ctx, site); err != nil {
				c.Log.Warn("cannot see what the active site runs", "step", stage.Name, "error", err)
			} else if baseline != nil {
				seen[stage.Name] = baseline
			}
		}
	}
	return seen
}

// Check is called outside a turn, and answers "could we fail over right now?".
func (c *Crew) Check(ctx context.Context) readiness.Readiness {
	live := c.Peek(ctx)
	return c.Bench(ctx, live).Check(ctx, live, c.Writable())
}

// checkAndKeep checks again at once when it finds a new cause, because it takes two checks to page.
// It does not do so twice running, or causes that come and go would use up the services' rate limits.
func (c *Crew) checkAndKeep(ctx context.Context) {
	found := c.Check(ctx)
	c.Turn(func(s snapshot.Snapshot) {
		if errors.Is(ctx.Err(), context.Canceled) || s.Latch != nil || s.Estate.CheckEvery == 0 {
			return
		}
		unready, fresh := map[string]int{}, false
		for _, cause := range found.Causes() {
			unready[cause.Key] = c.Findings.Unready[cause.Key] + 1
			fresh = fresh || unready[cause.Key] == 1
		}
		c.Findings.Readiness, c.Findings.Unready = &found, unready
		if c.rechecking = fresh && !c.rechecking; c.rechecking {
			c.CheckSoon()
		}
	})
}

// logInAhead spares the next round, which may decide, its login to the standby.
func logInAhead(ctx context.Context, e *estate.Estate, last decide.Round) {
	standby, wait := e.Sites[last.Standby.Name].Database, time.Until(last.Start.Add(e.Recheck-loginLead))
	if standby == nil || wait <= 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, wait+e.Rule.Timeout)
	defer cancel()
	select {
	case <-time.After(wait):
		standby.Warm(ctx)
	case <-ctx.Done():
	}
}

func (c *Crew) fence(ctx context.Context, site string) {
	if err := c.Driver.Fence(ctx, site, true); err != nil {
		c.Log.Error("cannot fence the site that is not active", "site", site, "error", err)
		return
	}
	c.Driver.Outbox.Post(orders.Fenced(site))
	c.Turn(func(snapshot.Snapshot) {
		c.Driver.Record.Note(record.Event{Command: "fence", By: "failover-monitor", Reason: "fence_on_return", Detail: "fenced the database at " + site})
	})
}

func (c *Crew) moveOf(e *estate.Estate, run actions.Run, step actions.StepRecord) actions.Move {
	return actions.Move{
		Service: e.Name, Step: step.Name, From: run.From, To: run.To, Baseline: step.Baseline, Memo: step.Memo, Messenger: running.Messenger{Driver: c.Driver},
	}
}

// audit finds whether something has undone a change of the run. It repairs nothing.
func (c *Crew) audit(ctx context.Context, e *estate.Estate, run actions.Run) {
	undone := map[string]string{}
	for _, step := range run.Steps {
		stage, ok := e.Stage(step)
		if !ok || step.Status != actions.Done || !stage.Step.Traits().Audited {
			continue
		}
		if plan, err := stage.Step.Plan(ctx, c.moveOf(e, run, step)); err != nil {
			c.Log.Warn("cannot read a finished step back", "name", step.Name, "error", err)
		} else {
			undone[run.ID+"/"+step.Name] = c.Clean(strings.Join(plan.Changes, "; "))
		}
	}
	c.Turn(func(s snapshot.Snapshot) {
		if !s.Executing {
			c.Findings.Undone = undone
		}
	})
}

// lookForPromotion is how a plan without PostgreSQL learns that one has come after its step failed.
func (c *Crew) lookForPromotion(ctx context.Context, e *estate.Estate, run actions.Run) {
	for _, step := range run.Steps {
		if stage, ok := e.Stage(step); step.Role == actions.Promote && step.Crossed {
			move := c.moveOf(e, run, step)
			if move.Run, move.Crossed = run, true; !ok {
				return
			}
			if _, err := stage.Step.Verify(ctx, move); err != nil {
				return
			}
		}
	}
	c.Turn(func(s snapshot.Snapshot) { c.Driver.CarryOn(s.Run != nil && s.Run.ID == run.ID) })
}
