package status

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/snapshot"
	"failover-monitor/internal/report"
)

// Severity is how bad things are.
type Severity string

// The severities. Critical means that production is down or diverging, or that nothing would save it. Warning is any other need of a person.
const (
	OK       Severity = "ok"
	Warning  Severity = "warning"
	Critical Severity = "critical"
)

// concern is a trouble and how bad it is. The zero one is none.
type concern struct {
	severity Severity
	Brief
}

func concerning(severity Severity, news, next, runbook string) concern {
	return concern{severity, Brief{News: news, Next: next, Runbook: runbook}}
}

// worst returns the first critical concern or else the first warning, in the order in which a person should deal with them.
func worst(s snapshot.Snapshot) concern {
	found := concerning(OK, s.Active()+" is healthy.", "Nothing to do.", "")
	for _, look := range []func(snapshot.Snapshot) concern{
		unwatched, diverging, unrecorded, unfinished, leaderless, outage, unwritable, paged(true), wayBack, suspended, faulty, paged(false), unarmed,
	} {
		if c := look(s); c.severity == Critical {
			return c
		} else if c.severity == Warning && found.severity == OK {
			found = c
		}
	}
	return found
}

func unwatched(s snapshot.Snapshot) concern {
	const start, runbook = "systemctl start failover-monitor", "faults.md#cannot_start"
	switch {
	case s.Looping || s.Executing:
		return concern{}
	case s.Seat.Leader != "" && !s.Seat.Leads:
		return concerning(Warning, "This member's daemon is not running.", start, runbook)
	}
	return concerning(Critical, "The daemon is not running, so nothing is watched.", start, runbook)
}

// twoWritable also believes an open page, which outlasts a sample that fails.
func twoWritable(s snapshot.Snapshot) bool {
	round := s.Last.Round
	return (s.Current() && round.Active.Database.Writable() && round.Standby.Database.Writable()) ||
		slices.ContainsFunc(openPages(s), func(page alert.Message) bool {
			return strings.HasSuffix("/"+page.Key, "/"+string(decide.TwoWritable))
		})
}

func diverging(s snapshot.Snapshot) concern {
	if !twoWritable(s) {
		return concern{}
	}
	b := BriefOf(s, decide.Finding{Reason: decide.TwoWritable})
	b.News += " The stray one is at " + stray(s) + "."
	return concern{Critical, b}
}

func unrecorded(s snapshot.Snapshot) concern {
	if _, reason, _ := Account(s); reason != reasonUnrecorded {
		return concern{}
	}
	return concerning(Critical, "A failover is due, and the monitor cannot write to its disk.", "Free space on the monitor's disk, or repair it.", "faults.md#cannot_record")
}

// unfinished is about a run that has steps left.
func unfinished(s snapshot.Snapshot) concern {
	if s.Run == nil || (s.Waiting && stopped(s)) {
		return concern{}
	}
	run, severity := *s.Run, Critical
	title := report.Title(run)
	switch failed, halted := stepIn(run, actions.Failed); {
	case s.UnderWay():
		if run.Kind == actions.Switchover {
			severity = Warning
		}
		return concerning(severity, title+" is under way.", "Wait for it to end; failover-monitor status --watch follows it.", "failover.md")
	case run.Outcome == "" && s.Estate.Observes():
		return concerning(severity, title+" is unfinished, and the mode is observe.", "failover-monitor resume --force"+because, "incomplete-run.md")
	case run.Outcome == "":
		return concerning(severity, title+" was interrupted.", resume, "incomplete-run.md")
	case halted && run.Outcome == actions.Incomplete:
		if !slices.ContainsFunc(run.Steps, func(step actions.StepRecord) bool {
			return step.Status == actions.Failed && step.Aside == "" && (step.Role != actions.Report || step.Halt)
		}) {
			severity = Warning
		}
		return concern{severity, BriefOfStep(run, failed)}
	}
	return concern{}
}

// BriefOfStep words a step that has failed.
func BriefOfStep(run actions.Run, step actions.StepRecord) Brief {
	b := Brief{
		News: fmt.Sprintf("%s is incomplete: the step %s failed.", report.Title(run), step.Name), Ask: "Fix that, then resume.",
		Next: fmt.Sprintf("Fix what made the step %s fail, then: %s", step.Name, resume), Runbook: "incomplete-run.md",
	}
	if step.Halt {
		b.News = fmt.Sprintf("%s has HALTED at the step %s.", report.Title(run), step.Name)
	}
	if step.Aside != "" {
		b.Runbook = "failback.md"
	}
	if step.Role == actions.Check && strings.Contains(step.Result, "Vault") {
		b.Runbook = "sealed-vault.md"
	}
	return b
}

func leaderless(s snapshot.Snapshot) concern {
	if s.Seat.Unled == "" || !s.Looping {
		return concern{}
	}
	return concerning(Critical, "The monitors have no leader, so nothing can fail over.", members, "cluster.md#leaderless")
}

// outage is about the active site's trigger probe. A run upsets that, and so it counts only while the run waits.
func outage(s snapshot.Snapshot) concern {
	const wait = "Wait for the next round of probes."
	v, active := s.Last.Verdict, s.Active()
	switch {
	case !s.Looping || (s.Moving() && !s.Waiting) || (s.Current() && v.Reason == decide.Healthy):
		return concern{}
	case !s.Current() && s.Latch != nil: // What the run has left says more.
		return concern{}
	case !s.Current():
		return concerning(Warning, "The monitor has yet to look at the sites.", wait, "")
	case v.Reason == decide.Counting:
		return concerning(Warning, fmt.Sprintf("%s has failed %d of the %d rounds of probes that make an outage.", active, v.Failures, s.Estate.Rule.Failures), wait, "")
	case v.Reason == decide.Confirmed:
		return concerning(Critical, active+" is down, and a failover is due.", "Wait for it to begin; failover-monitor status --watch follows it.", "failover.md")
	case v.Raised(v.Reason) || v.Evidence != "":
		return concern{Critical, BriefOf(s, decide.Finding{Reason: v.Reason})}
	}
	return concern{Warning, BriefOf(s, decide.Finding{Reason: v.Reason})}
}

// faults returns those of the last round, unless a run has upset it.
func faults(s snapshot.Snapshot) []decide.Finding {
	if !s.Current() || s.Moving() {
		return nil
	}
	return s.Last.Verdict.Faults
}

func unwritable(s snapshot.Snapshot) concern {
	for _, f := range faults(s) {
		if f.Reason == decide.CannotWrite || f.Reason == decide.NoLease {
			return concern{Critical, BriefOf(s, f)}
		}
	}
	return concern{}
}

func faulty(s snapshot.Snapshot) concern {
	if all := faults(s); len(all) > 0 {
		return concern{Warning, BriefOf(s, all[0])}
	}
	return concern{}
}

func openPages(s snapshot.Snapshot) []alert.Message { return slices.Concat(s.Seat.Pages, s.Pages) }

// paged looks for an open page. Those of a run and its steps stay urgent for longer than their trouble does, so the run speaks for them.
func paged(urgent bool) func(snapshot.Snapshot) concern {
	return func(s snapshot.Snapshot) concern {
		for _, page := range openPages(s) {
			if page.Urgent != urgent || s.Moving() || (strings.HasPrefix(page.Key, "run/") && !strings.Contains(page.Key, "/undone/")) {
				continue
			}
			c := concerning(Warning, page.News(), cmp.Or(page.Cure, check), page.RunbookName())
			if urgent {
				c.severity = Critical
			}
			return c
		}
		return concern{}
	}
}

// wayBack is about a breaker that is latched with no run to finish.
func wayBack(s snapshot.Snapshot) concern {
	const unarmed = ", and nothing fails over until the breaker is reset."
	e, active, other := s.Estate, s.Active(), s.Last.Round.Standby.Database
	sequel, seen := s.Sequel(s.At), s.Current() && e.Rule.Database
	switch stalled, why := Stalled(s); {
	case s.Latch == nil:
		return concern{}
	case s.Run == nil:
		return concerning(Warning, "The breaker is latched, and the monitor cannot say why.", "Look at both sites. If "+e.Primary+" is in order: "+reset, "breaker-reset.md")
	case sequel != nil && !s.Run.Failback():
		return concerning(Warning, active+" is active for a drill.", "Wait: the drill fails back by itself at "+sequel.At.UTC().Format(time.DateTime)+" UTC.", "exercise.md")
	case sequel != nil:
		return concerning(Warning, active+" is active again.", "Wait: the breaker is about to be reset.", "failback.md")
	case active != e.Primary && why != "":
		return concern{Warning, stalled}
	case active != e.Primary && seen && !other.Alive() && !other.Halted && !s.Last.Round.Standby.Guard.Reached:
		return concerning(Warning, active+" has taken over"+unarmed, "Bring "+e.Primary+" back, then: "+failback, "failback.md")
	case active != e.Primary:
		return concerning(Warning, active+" has taken over"+unarmed, failback, "failback.md")
	case seen && !other.Receiver.Hears():
		return concerning(Warning, active+" is active again, but "+e.Standby+" does not replicate from it.", failback, "failback.md")
	}
	return concerning(Warning, active+" is active again"+unarmed, reset, "breaker-reset.md")
}

func suspended(s snapshot.Snapshot) concern {
	if !s.Pause.Stands(s.At) {
		return concern{}
	}
	return concerning(Warning, "The monitor is paused until "+s.Pause.Ends()+", so nothing fails over.", unpause, "holds.md#paused")
}

// unarmed is about what would keep a failover from happening, and has not been paged.
func unarmed(s snapshot.Snapshot) concern {
	switch holds := s.Last.Verdict.Holds; {
	case len(holds) > 0 && s.Current():
		return concerning(Warning, "A failover would be held: "+holds[0].Evidence, check, "holds.md#"+string(holds[0].Reason))
	case s.Readiness != nil && !s.Readiness.Ready:
		return concerning(Warning, "The last check found that a failover would not work.", check, "faults.md#not_ready")
	case s.Estate.Observes():
		return concerning(Warning, s.Active()+" is healthy, but the mode is observe, so nothing would fail over.", `Once you trust the monitor, set mode = "auto" or "approve".`, "holds.md#observe_only")
	}
	return concern{}
}
