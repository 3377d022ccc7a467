package report

import (
	"fmt"
	"slices"
	"time"

	"failover-monitor/actions"
)

// Drill is the result of one: the way out is what a failover would be, less the time to detect it.
type Drill struct {
	// At is when it ended. Out and Back are its runs.
	At   time.Time `json:"at"`
	Out  string    `json:"out"`
	Back string    `json:"back"`
	// PauseSeconds is nil for a plan that promotes nothing, and RecoverySeconds if the standby was not seen to serve.
	PauseSeconds    *float64 `json:"pause_seconds"`
	RecoverySeconds *float64 `json:"recovery_seconds"`
	// Passed is true if the way out was complete, and met every target that is set.
	Passed bool `json:"passed"`
}

// DrillOf sums two runs up.
func DrillOf(out, back actions.Run, targets Targets) Drill {
	seconds := func(d *time.Duration) *float64 {
		if d == nil {
			return nil
		}
		return new(d.Seconds())
	}
	return Drill{
		At: back.EndedAt, Out: out.ID, Back: back.ID, PauseSeconds: seconds(pause(out)), RecoverySeconds: seconds(recovery(out)),
		Passed: out.Outcome == actions.Complete && met(recovery(out), targets.Recovery) && met(drillLoss(out), targets.DataLoss),
	}
}

// drillLoss is none unless a step has said otherwise. What a guard counts after a switchover is commits that the fence kept from being acknowledged.
func drillLoss(run actions.Run) *time.Duration {
	if beyond(run) == "" {
		return new(time.Duration)
	}
	return lost(run)
}

func met(result, target *time.Duration) bool {
	return target == nil || (result != nil && *result <= *target)
}

func (d Drill) String() string {
	span := func(seconds *float64) string { return Duration(time.Duration(*seconds * float64(time.Second))) }
	text := "It passed"
	if !d.Passed {
		text = "It did NOT pass"
	}
	if d.RecoverySeconds == nil {
		return text + ": the standby was not seen to serve"
	}
	if text += ": the standby served after " + span(d.RecoverySeconds); d.PauseSeconds != nil {
		text += ", and no database took writes for at most " + span(d.PauseSeconds)
	}
	return text
}

// Summary says when the drill was, and how it went.
func (d Drill) Summary(now time.Time) string {
	return fmt.Sprintf("the last drill was on %s, %s ago. %s", d.At.UTC().Format(time.DateOnly), plural(int64(max(0, now.Sub(d.At).Hours()/24)), "day"), d)
}

// pause returns the time from when the old primary may have stopped taking writes until the new one had committed, or nil.
func pause(run actions.Run) *time.Duration {
	var began, ended time.Time
	for _, step := range run.Steps {
		if began.IsZero() && (step.Role == actions.Fence || step.Role == actions.Promote) {
			began = step.StartedAt
		}
		if step.Role == actions.Promote {
			ended = step.EndedAt
		}
	}
	if began.IsZero() || ended.IsZero() || !run.Moved() {
		return nil
	}
	return new(ended.Sub(began))
}

// Pause words that, or returns "".
func Pause(run actions.Run) string {
	if took := pause(run); took != nil {
		return "at most " + Duration(*took)
	}
	return ""
}

// DrillMarkdown is a drill's report. The entries join its timeline.
func DrillMarkdown(service string, out, back actions.Run, targets Targets, entries []Entry) string {
	var b page
	fmt.Fprintf(&b, "# %s: drill from %s to %s and back, %s\n\n", markup.Replace(service), out.From, out.To, out.StartedAt.UTC().Format(time.DateOnly))
	if back.Outcome == actions.Complete {
		fmt.Fprintf(&b, "%s. ", DrillOf(out, back, targets))
	}
	fmt.Fprintf(&b, "The way out, run %s, is **%s**; the way back, run %s, is **%s**. Cause: %s\n\n", out.ID, Outcome(out), back.ID, Outcome(back), markup.Replace(Cause(out)))
	b.row("Measure", "To "+out.To, "Back to "+back.To, "Target for the way out")
	b.WriteString("|---|---|---|---|\n")
	if Pause(out) != "" {
		b.row("Pause of the database's writes", Pause(out), Pause(back), "")
	}
	b.row("Time to recover", Recovery(out), Recovery(back), against(recovery(out), targets.Recovery))
	b.row("Data loss", Loss(out), Loss(back), against(drillLoss(out), targets.DataLoss))
	fmt.Fprintf(&b, "\nIt stayed at %s for %s. A real outage adds the time to detect it, and may lose the writes that had not replicated.\n",
		out.To, Duration(back.StartedAt.Sub(out.EndedAt)))
	b.timeline(slices.Concat(entries, entriesOf(out), entriesOf(back)))
	for _, run := range []actions.Run{out, back} {
		b.steps("Steps to "+run.To, run)
	}
	return b.String()
}
