// Package snapshot is all that the monitor knows at one moment, as a value that never changes.
// Pages, status and the rules for orders are functions of it, so reading it waits for nothing.
package snapshot

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/estate"
	"failover-monitor/internal/monitor/observe"
	"failover-monitor/internal/monitor/readiness"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/seat"
	"failover-monitor/internal/report"
)

// Snapshot has a group of fields for each part of the monitor.
type Snapshot struct {
	At time.Time
	Loop
	record.Standing
	Pause     record.Pause
	Drill     *report.Drill
	Baselines record.Baselines
	Storage   Storage
	Seat      seat.View
	// Granted is when this monitor's last grant to each site runs out, if it grants.
	Granted map[string]time.Time
	Execution
	Findings
	// Pages is what this monitor has open, and Failing maps each channel to its last error, or to "".
	Pages   []alert.Message
	Failing map[string]string
}

// Loop is the loop's own state.
type Loop struct {
	Estate      *estate.Estate
	BreakerPath string
	ReloadError string
	// Looping is true once rounds are being run, and DryRun if nothing may follow from them.
	Looping, DryRun bool
	// Last is the newest round, and Unled is true if no monitor could act when it was judged.
	Last  observe.Judged
	Unled bool
	// Settled is when the sites last changed. A round that began earlier saw them in passing.
	Settled time.Time
	Tally   Tally
}

// Storage is what we know about being able to write.
type Storage struct {
	// Refused is the error that stopped a run from beginning or going on in this round, and Error that or any other.
	Refused, Error string
	Tested         bool
}

// Execution is what is being done about the latched run.
type Execution struct {
	// Executing is true while a runner has it, and Waiting while that is at its gate for want of evidence.
	Executing, Waiting bool
	// Steering is true while a person's order has it, and nothing else may start it.
	Steering bool
	// Announced is the ID of the last run whose step has asked for its page.
	Announced string
}

// Findings is what the chores have found. In the maps "" means that all is well, and what has not been looked at is left out.
type Findings struct {
	// Readiness is the last check, and Unready counts, by the key of each of its causes, the checks in a row that have found it.
	Readiness *readiness.Readiness
	Unready   map[string]int
	// Undone says, by run and step as "ID/NAME", what must be changed again.
	Undone map[string]string
	// Hooks says, by name, how each last failed.
	Hooks map[string]string
}

// Active returns the site that should be serving.
func (s Snapshot) Active() string { return s.ActiveIn(s.Estate) }

// Current reports whether the last round saw the sites as they are.
func (s Snapshot) Current() bool { return s.Last.Round.Start.After(s.Settled) }

// Resumable reports whether the latch is that of an open run which this process may execute.
func (s Snapshot) Resumable() bool {
	return s.Phase().Open() && (s.Executing || (!s.DryRun && s.Estate.Rule.Mode != decide.Observe))
}

// Shut reports whether the latch stops the rule. That of our own run does not, while the run still needs the rule's evidence.
func (s Snapshot) Shut() bool { return s.Latch != nil && (!s.Resumable() || s.Run.Committed) }

// UnderWay reports whether the latched run is being carried out, here or by the leader.
func (s Snapshot) UnderWay() bool {
	return s.Executing || (s.Steering && s.Unfinished()) || (s.Seat.Leader != "" && s.Resumable() && (s.Looping || !s.Seat.Leads))
}

// Moving reports whether a run is under way, and not at a step that leaves production at rest.
func (s Snapshot) Moving() bool { return s.UnderWay() && (s.Run == nil || s.Run.Aside() == "") }

// AwaitsPromotion reports whether the latched run has halted for want of a promotion that may yet come. It is
// followed only once, because a second failure is a person's to look at.
func (s Snapshot) AwaitsPromotion() bool {
	return s.Unfinished() && !s.Phase().Open() && s.Run.Asked() && !s.Run.Followed && !s.Unsaved && s.Estate.Rule.Mode != decide.Observe
}

// Round gives the sites of an observation their roles as they stand.
func (s Snapshot) Round(seen observe.Seen) decide.Round {
	active := s.Active()
	return decide.Round{
		Start: seen.Start, End: seen.End, Active: *seen.Sites[active], Standby: *seen.Sites[s.Estate.Other(active)], Canaries: seen.Canaries,
		Latched: s.Shut(), Left: s.Moved(), PausedUntil: s.Pause.Until, PowerFence: s.powerFence(), Granted: s.Granted[active],
	}
}

// powerFence reports whether the old site will be stopped before anything is promoted.
func (s Snapshot) powerFence() bool {
	if s.Run == nil || s.Moved() {
		return slices.ContainsFunc(s.Estate.Plan, func(stage actions.Stage) bool { return stage.Step.Traits().Role == actions.Fence })
	}
	fences := slices.DeleteFunc(slices.Clone(s.Run.Steps), func(step actions.StepRecord) bool { return step.Role != actions.Fence })
	// A fence that failed counts again once the run has ended, because resuming retries it.
	return len(fences) > 0 && !slices.ContainsFunc(fences, func(step actions.StepRecord) bool {
		return step.Status == actions.Skipped || (step.Status == actions.Failed && s.Executing)
	})
}

// Host is what the loop lends to a part that works beside it.
type Host struct {
	// Turn calls change with the state as it is, while nothing else runs, and then reports what has changed. It must not be nested.
	Turn func(change func(Snapshot))
	// Now returns the state as it is. It is for use within a turn, and so is Go, which starts work that the loop's end cancels and waits for.
	Now func() Snapshot
	Go  func(work func(context.Context)) (started bool)
	// Latest returns the state after the last turn, and Peek judges an extra round. They are for use outside a turn.
	Latest func() Snapshot
	Peek   func(context.Context) observe.Judged

	Log   *slog.Logger
	Clean func(string) string
}
