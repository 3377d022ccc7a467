package pages

import (
	"slices"
	"strings"

	"failover-monitor/actions"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/readiness"
	"failover-monitor/internal/monitor/snapshot"
)

// outages are the rule's pages about an active site that is down, or may be. They give way to one another, and to a run.
var outages = append(slices.Clone(decide.Stops), decide.Uncorroborated, decide.ProbeUnknown)

// successors has, for a fault, those that can hide it or that it can turn into.
var successors = map[decide.Reason][]decide.Reason{
	decide.TwoWritable:         {decide.PrimaryUnreadable},
	decide.CannotWrite:         {decide.PrimaryUnreadable, decide.NoLease},
	decide.NoLease:             {decide.PrimaryUnreadable, decide.CannotWrite, decide.GuardDown},
	decide.GrantorLost:         {decide.NoLease, decide.GuardDown},
	decide.GuardDown:           {decide.NoLease, decide.PrimaryUnreadable, decide.StandbyUnusable},
	decide.PrimaryUnreadable:   {decide.CannotWrite},
	decide.StandbyUnusable:     {decide.ReplicationBroken, decide.ReplicationLagging},
	decide.ReplicationBroken:   {decide.StandbyUnusable, decide.ReplicationLagging},
	decide.ReplicationLagging:  {decide.StandbyUnusable, decide.ReplicationBroken, decide.PrimaryUnreadable},
	decide.WitnessUnknown:      {decide.ProbeDown},
	decide.ProbeDown:           {decide.WitnessUnknown},
	decide.CertificateExpiring: {decide.WitnessUnknown, decide.StandbyUnknown},
	decide.Flapping:            nil,
	decide.StandbyUnknown:      nil,
	decide.NothingOutside:      nil,
}

// unjudged are the faults that the rule stops looking for when the breaker is latched.
var unjudged = []decide.Reason{decide.StandbyUnusable, decide.ReplicationBroken, decide.ReplicationLagging, decide.NothingOutside}

// Fates returns what has become of the trouble of a page that is not among the open ones.
func Fates(s snapshot.Snapshot, open []alert.Message) func(alert.Message) alert.Fate {
	return (&book{Snapshot: s, open: slices.Concat(open, s.Seat.Pages)}).fate
}

func (b *book) fate(page alert.Message) alert.Fate {
	key := strings.TrimPrefix(page.Key, b.Seat.Own)
	kind, rest, _ := strings.Cut(key, "/")
	reason := decide.Reason(key)
	next, fault := successors[reason]
	switch {
	case kind == notReadyKey:
		return b.fateOfUnready(rest)
	case kind+"/" == runPrefix:
		return b.fateOfRun(rest)
	case key == unexplainedKey:
		return fateOf(b.Run != nil, !b.serving())
	case key == heldKey || slices.Contains(outages, reason):
		incident := b.Run != nil && b.index(runPrefix+b.Run.ID) >= 0 && (b.Phase().Open() || b.Unfinished())
		return fateOf(incident || b.paging(outages), !b.serving())
	case fault:
		// What was wrong with a site stays so when a run gives it another role.
		left := b.Latch != nil && (slices.Contains(unjudged, reason) || (b.Moved() && reason != decide.TwoWritable && page.At.Before(b.Run.StartedAt)))
		return fateOf(left || b.paging(next), !b.serving() || b.finds(next...))
	}
	return alert.Over
}

func fateOf(replaced, unsettled bool) alert.Fate {
	switch {
	case replaced:
		return alert.Replaced
	case unsettled:
		return alert.Unsettled
	}
	return alert.Over
}

// serving reports whether production is seen to be at rest and in order.
func (b *book) serving() bool {
	return b.Current() && b.Last.Healthy() && !b.Moving() && !b.Unfinished() && !b.finds(decide.CannotWrite, decide.NoLease, decide.TwoWritable)
}

func (b *book) finds(reasons ...decide.Reason) bool {
	return slices.ContainsFunc(b.Last.Verdict.Faults, func(f decide.Finding) bool { return slices.Contains(reasons, f.Reason) })
}

func (b *book) paging(reasons []decide.Reason) bool {
	return slices.ContainsFunc(b.open, func(page alert.Message) bool {
		return slices.Contains(reasons, decide.Reason(strings.TrimPrefix(page.Key, b.Seat.Own)))
	})
}

// fateOfRun is given the key after its prefix.
func (b *book) fateOfRun(key string) alert.Fate {
	id, about, _ := strings.Cut(key, "/")
	switch {
	case b.Run == nil || b.Run.Outcome == actions.Dropped || strings.HasPrefix(about, "undone/") && b.Run.ID == id:
		return fateOf(false, !b.serving())
	case b.Run.ID != id:
		return alert.Replaced
	}
	failed := slices.ContainsFunc(b.Run.Steps, func(step actions.StepRecord) bool { return step.Status == actions.Failed })
	return fateOf(failed, b.Phase().Open() || !b.serving())
}

// fateOfUnready is given the key of a cause, or of a page that several shared.
func (b *book) fateOfUnready(key string) alert.Fate {
	r := b.Readiness
	if r == nil || b.Moved() {
		return alert.Replaced
	}
	subject, cause, _ := strings.Cut(key, "/")
	switch {
	case key == "" || key == "*":
		return fateOf(len(r.Causes()) > 0, false)
	case slices.Contains(decide.Holds, decide.Reason(subject)):
		return fateOf(false, len(b.Last.Verdict.Holds) > 0)
	}
	return fateOf(cause == readiness.Unplanned && len(r.CausesOf(subject)) > 0, false)
}
