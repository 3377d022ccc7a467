// Package report words a run for people.
package report

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"failover-monitor/actions"
)

const clock = "15:04:05.000"

// Title names the run, as in "Failover from helsinki to nuremberg".
func Title(run actions.Run) string {
	kind := "Failover"
	switch {
	case run.Failback():
		kind = "Failback"
	case run.Errand != nil:
		kind = "Drill"
	case run.Kind == actions.Switchover:
		kind = "Switchover"
	}
	return fmt.Sprintf("%s from %s to %s", kind, run.From, run.To)
}

// Headline says how a run with the given outcome stands, and what is wanted of the reader.
func Headline(run actions.Run, outcome string) string {
	news, ask := "is complete.", "Nothing is needed now."
	switch actions.Outcome(outcome) {
	case actions.Complete:
		if run.Kind != actions.Switchover {
			ask = "Check the service, and fail back when " + run.From + " is repaired."
		} else if e := run.Errand; e == nil || (e.Back && !e.Reset) {
			ask = "The breaker is latched; see the status for the next step."
		}
	case actions.Incomplete:
		news, ask = "is incomplete.", "Fix the step that failed, then resume."
	case actions.Dropped:
		news, ask = "was dropped before anything irreversible.", "Check that "+run.From+" serves."
	default:
		if news = "has begun."; run.Kind != actions.Switchover {
			ask = "Watch it; a step that fails will page."
		}
	}
	return Title(run) + " " + news + " " + ask
}

// Cause says why the run began, and at whose word.
func Cause(run actions.Run) string {
	cause := run.Reason
	if run.By != "" {
		cause = fmt.Sprintf("%s. Ordered by %s.", strings.TrimSuffix(cause, "."), run.By)
	}
	if len(run.Forced) > 0 {
		cause += " Holds overridden: " + strings.Join(run.Forced, ", ") + "."
	}
	return cause
}

// Outcome is the run's outcome or, while only reports are left, the one that it will have.
func Outcome(run actions.Run) string {
	has := func(match func(actions.StepRecord) bool) bool { return slices.ContainsFunc(run.Steps, match) }
	switch {
	case run.Outcome != "":
		return string(run.Outcome)
	case has(func(s actions.StepRecord) bool { return s.Status == actions.Failed }):
		return string(actions.Incomplete)
	case has(func(s actions.StepRecord) bool {
		return s.Role != actions.Report && (s.Status == actions.Pending || s.Status == actions.Running)
	}):
		return "unfinished"
	}
	return string(actions.Complete)
}

// Recovery words the time to recover.
func Recovery(run actions.Run) string {
	took, ok := run.Recovery()
	switch {
	case !ok || run.Outcome == actions.Dropped:
		return "not reached"
	case run.OutageAt.IsZero():
		return Duration(took) + " from the start of the move"
	}
	return Duration(took) + " from the first failed probe"
}

func promoted(run actions.Run) bool {
	return slices.ContainsFunc(run.Steps, func(s actions.StepRecord) bool {
		return s.Role == actions.Promote && (run.Moved() || (s.Crossed && run.Committed))
	})
}

// Lossless reports whether the run itself fenced the old primary and waited for the standby.
func Lossless(run actions.Run) bool {
	if run.Drained == actions.Failed {
		return false
	}
	return run.Drained == actions.Done || slices.ContainsFunc(run.Steps, func(s actions.StepRecord) bool {
		if s.Order != nil {
			return s.Order.Drained
		}
		return s.Role == actions.Promote && s.Crossed && run.Evidence.Fence // A journal from before orders were kept.
	})
}

// beyond returns what a step has said of writes that the estimate does not cover, or "".
func beyond(run actions.Run) string {
	for _, step := range run.Steps {
		if i := slices.IndexFunc(step.Notes, func(n actions.Note) bool { return n.Lossy }); i >= 0 {
			return step.Notes[i].Text
		}
	}
	return ""
}

// LossLabel says what Loss gives.
func LossLabel(run actions.Run) string {
	if run.Counted != nil {
		return "Counted data loss"
	}
	return "Estimated data loss"
}

func counted(site string, c actions.Count) string {
	text := fmt.Sprintf("none; the guard at %s found no transaction that only it had", site)
	if c.Transactions > 0 {
		text = fmt.Sprintf("%s, committed from %s to %s UTC, with %s written and %d deleted", plural(c.Transactions, "transaction"),
			c.First.UTC().Format(time.DateOnly+" "+clock), c.Last.UTC().Format(time.DateOnly+" "+clock), plural(c.Rows, "row"), c.Deletes)
	} else if c.Incomplete {
		text = "unknown"
	}
	if c.Folder != "" && (c.Transactions > 0 || c.Incomplete) {
		text += fmt.Sprintf("; saved in %s on the database host at %s", c.Folder, site)
	}
	if c.Incomplete {
		text += "; that is incomplete, and the report there says what is missing"
	}
	return text
}

func plural(n int64, thing string) string {
	if n != 1 {
		thing += "s"
	}
	return fmt.Sprintf("%d %s", n, thing)
}

// Loss words the data loss: as a guard has counted it, or else the estimate.
func Loss(run actions.Run) string {
	switch e := run.Evidence; {
	case run.Counted != nil:
		return counted(run.From, *run.Counted)
	case !promoted(run) && run.Asked():
		return "not known yet; the promotion has been asked for, and may still happen"
	case !promoted(run):
		return "none; no database was promoted"
	case beyond(run) != "":
		return "unknown; " + beyond(run)
	case e.Lossy:
		return fmt.Sprintf("unknown; a person chose to discard the writes that %s lacked", run.To)
	case Lossless(run):
		return "none; the old primary was fenced, so it took no more writes, and the replica caught up"
	case e.Loss == nil && run.Kind == actions.Switchover:
		return "none expected of a switchover; the monitor did not measure it"
	}
	return estimate(run.Evidence)
}

// ExpectedLoss words what a promotion would lose, going by the evidence for it.
func ExpectedLoss(e actions.Evidence) string {
	if e.Fence && !e.Lossy {
		return "none, if the old primary can still be fenced (made to refuse writes) and the replica catches up"
	}
	return estimate(e)
}

func estimate(e actions.Evidence) string {
	switch {
	case e.Loss == nil:
		return "unknown"
	case *e.Loss < 10*time.Millisecond:
		return "only writes from the primary's last moments, after the monitor last read it; the replica had all before that"
	default:
		return fmt.Sprintf("up to %s of writes, and any from the primary's last moments, after the monitor last read it", Duration(*e.Loss))
	}
}

// Duration rounds d to about three figures.
func Duration(d time.Duration) string {
	switch {
	case d < time.Second:
		return d.Round(time.Millisecond).String()
	case d < time.Minute:
		return d.Round(100 * time.Millisecond).String()
	}
	return d.Round(time.Second).String()
}

// Step words one step's state on a line.
func Step(step actions.StepRecord) string {
	line := fmt.Sprintf("%s: %s", step.Name, step.Status)
	if step.Status == actions.Pending {
		line = step.Name + ": not run"
	}
	if !step.EndedAt.IsZero() && step.Status != actions.Skipped {
		line += " in " + Duration(step.EndedAt.Sub(step.StartedAt))
	}
	if step.Result != "" {
		line += "; " + step.Result
	}
	return line
}

// Text is the run's timeline as plain text.
func Text(run actions.Run) string {
	const mostNotes = 20
	var b strings.Builder
	line := func(at time.Time, text string) {
		stamp := ""
		if !at.IsZero() {
			stamp = at.UTC().Format(clock)
		}
		fmt.Fprintf(&b, "%-*s  %s\n", len(clock), stamp, text)
	}
	fmt.Fprintf(&b, "%s\nRun %s, times in UTC\n", Headline(run, Outcome(run)), run.ID)
	if !run.OutageAt.IsZero() {
		line(run.OutageAt, "first failed probe")
	}
	line(run.StartedAt, "decided: "+Cause(run))
	for _, step := range run.Steps {
		if step.Role == actions.Report && step.Status == actions.Running {
			continue
		}
		line(step.StartedAt, Step(step))
		for _, note := range step.Notes[:min(len(step.Notes), mostNotes)] {
			line(time.Time{}, "  "+note.Text)
		}
		if more := len(step.Notes) - mostNotes; more > 0 {
			line(time.Time{}, fmt.Sprintf("  and %d more", more))
		}
	}
	if run.Why != "" {
		line(run.EndedAt, "dropped: "+run.Why)
	}
	fmt.Fprintf(&b, "Time to recover: %s\n%s: %s", Recovery(run), LossLabel(run), Loss(run))
	return b.String()
}
