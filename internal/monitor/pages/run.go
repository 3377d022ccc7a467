package pages

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/status"
	"failover-monitor/internal/report"
)

const runPrefix, warningSuffix = "run/", "/warning"

// run keeps the incident open while the breaker is latched, with a page for each step that needs a person.
func (b *book) run() {
	// The turn that stores a drop tells the incident so, and the one that ends the execution resolves it.
	if b.Phase() == record.Dropped && (b.Executing || b.Steering) && b.index(runPrefix+b.Run.ID) >= 0 {
		b.raise(incidentOf(*b.Run), "failover.md")
		return
	}
	b.resolveAll(func(key string) bool {
		rest, ok := strings.CutPrefix(key, runPrefix)
		return ok && b.over(strings.Split(rest, "/")[0])
	})
	if b.Run == nil || b.Phase() == record.Dropped {
		return
	}
	run := *b.Run
	incident, title := runPrefix+run.ID, report.Title(run)
	// The plan may have no notify step, or another member may have run it.
	if b.Announced == run.ID || run.Outcome != "" || slices.ContainsFunc(run.Steps, func(s actions.StepRecord) bool { return s.Status == actions.Done }) {
		b.raise(incidentOf(run), "failover.md")
	}
	b.when(b.Phase().Open() && !b.Resumable() && !b.Steering, alert.Message{
		Key: incident + "/open", Urgent: true,
		Headline: title + " is unfinished, and will not go on by itself. Resume it.",
		Summary:  title + " is unfinished, and the mode is observe.", Cure: `To finish it: failover-monitor resume --force --reason "..."`,
	}, "incomplete-run.md")
	stalled, why := status.Stalled(b.Snapshot)
	b.when(why != "", alert.Message{Key: incident + "/stalled", Headline: stalled.Headline(), Summary: title + " is complete. " + why, Cure: stalled.Next}, stalled.Runbook)
	for _, step := range run.Steps {
		key, brief, effect := incident+"/step/"+step.Name, status.BriefOfStep(run, step), "is incomplete"
		if step.Halt {
			effect = "has HALTED"
		}
		b.when(step.Status == actions.Failed, alert.Message{
			Key: key, Urgent: step.Aside == "", Headline: brief.Headline(),
			Summary: fmt.Sprintf("%s %s: the step %s failed: %s", title, effect, step.Name, step.Result), Cure: cureOf(run),
		}, brief.Runbook)
		if i := slices.IndexFunc(step.Notes, func(n actions.Note) bool { return n.Warning }); i >= 0 {
			b.raise(alert.Message{
				Key: key + warningSuffix, Headline: fmt.Sprintf("%s: the step %s has a warning. Read it.", title, step.Name),
				Summary: fmt.Sprintf("%s: %s", title, step.Notes[i].Text),
			}, "failover.md")
		}
		b.doubt(key, run, step)
		if changes, audited := b.Undone[run.ID+"/"+step.Name]; audited && !b.Executing {
			b.when(changes != "", alert.Message{
				Key: incident + "/undone/" + step.Name, Urgent: true,
				Headline: fmt.Sprintf("Something has undone the step %s of the move to %s. Put it back now.", step.Name, run.To),
				Summary:  fmt.Sprintf("Something has undone the step %s, although %s is active. Needed again: %s", step.Name, run.To, changes),
				Cure:     "Find what changed it, such as Terraform or a GitOps controller, stop that, and restore the values.",
			}, "faults.md#undone")
		}
	}
}

// doubt pages a fence or a route that is done although the last check found fault with it. Such a step can
// succeed to no effect, as for a name that a load balancer answers, and the move resolves the check's own pages.
func (b *book) doubt(key string, run actions.Run, step actions.StepRecord) {
	r := b.Readiness
	if r == nil || r.From != run.From || step.Status != actions.Done || (step.Role != actions.Fence && step.Role != actions.Route) {
		return
	}
	if causes := r.CausesOf(step.Name); len(causes) > 0 {
		b.raise(alert.Message{
			Key: key + "/unready" + warningSuffix, Cure: causes[0].Cure,
			Headline: fmt.Sprintf("%s: the step %s may have had no effect. Check it by hand.", report.Title(run), step.Name),
			Summary: fmt.Sprintf("%s: the step %s is done, but may have had no effect. The check at %s UTC found: %s",
				report.Title(run), step.Name, r.At.UTC().Format(time.DateTime), words(causes)),
		}, "failover.md")
	}
}

// incidentOf returns a run's own page, which has an edition for each way that it stands.
func incidentOf(run actions.Run) alert.Message {
	page := alert.Message{
		Key: runPrefix + run.ID, Urgent: run.Kind != actions.Switchover, Edition: string(run.Outcome), Headline: report.Headline(run, string(run.Outcome)),
		Cure: "Follow it with failover-monitor status, which says what comes next. The breaker stays latched, so nothing else moves automatically until a person resets it.",
	}
	news := "has begun:"
	switch run.Outcome {
	case actions.Dropped:
		news, page.Cure = fmt.Sprintf("was dropped: %s. It began because:", strings.TrimSuffix(run.Why, ".")), ""
	case actions.Complete, actions.Incomplete:
		var failed []string
		for _, step := range run.Steps {
			if step.Status == actions.Failed {
				failed = append(failed, step.Name)
			}
		}
		if news = "is " + string(run.Outcome); len(failed) > 0 {
			news += " (failed: " + strings.Join(failed, ", ") + ")"
		}
		news += fmt.Sprintf(". Time to recover: %s. %s: %s. It began because:", report.Recovery(run), report.LossLabel(run), report.Loss(run))
	}
	page.Summary = fmt.Sprintf("%s %s %s", report.Title(run), news, report.Cause(run))
	return page
}

// cureOf says what a person can do about a run in which a step has failed.
func cureOf(run actions.Run) string {
	const resume = `Fix the cause, then: failover-monitor resume --reason "..."`
	switch {
	case run.Committed || run.Moved():
		return resume
	case run.Asked():
		return "The promotion has been asked for, and the run goes on by itself if it comes. " + resume
	}
	return resume + `. To call the run off: failover-monitor abort --reason "..."`
}

// over reports whether the run with the given ID no longer concerns anyone.
func (b *book) over(id string) bool {
	switch {
	case b.Run == nil:
		return b.Latch == nil
	case b.Phase() == record.Dropped:
		return id == b.Run.ID
	}
	return id != b.Run.ID && (b.Moved() || !b.Phase().Open())
}
