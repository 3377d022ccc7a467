package report

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"failover-monitor/actions"
)

// Targets are what a team has promised. Either may be nil.
type Targets struct {
	Recovery, DataLoss *time.Duration
}

// Entry is a line of the timeline that is not in the journal.
type Entry struct {
	At   time.Time
	Text string
}

// markup escapes what Markdown or HTML would read in text from outside.
var markup = strings.NewReplacer(`\`, `\\`, "|", `\|`, "<", "&lt;", "*", `\*`, "`", "\\`", "[", `\[`, "&", "&amp;")

// Markdown is the run as an incident report. The entries join its timeline.
func Markdown(service string, run actions.Run, targets Targets, entries []Entry) string {
	var b strings.Builder
	row := func(cells ...string) {
		for _, cell := range cells {
			b.WriteString("| " + markup.Replace(cell) + " ")
		}
		b.WriteString("|\n")
	}
	fmt.Fprintf(&b, "# %s: %s, %s\n\n", markup.Replace(service), Title(run), run.StartedAt.UTC().Format(time.DateOnly))
	fmt.Fprintf(&b, "Run %s (%s) is **%s**. Cause: %s\n\n", run.ID, run.Kind, Outcome(run), markup.Replace(Cause(run)))

	row("Measure", "Result", "Target")
	b.WriteString("|---|---|---|\n")
	var recovery *time.Duration
	if took, ok := run.Recovery(); ok && run.Outcome != actions.Dropped {
		recovery = &took
	}
	row("Time to recover", Recovery(run), against(recovery, targets.Recovery))
	row("Estimated data loss", Loss(run), against(lost(run), targets.DataLoss))

	b.WriteString("\n## Timeline\n\n")
	row("Time (UTC)", "What happened")
	b.WriteString("|---|---|\n")
	entries = append(slices.Clone(entries), Entry{run.OutageAt, "First failed probe"}, Entry{run.StartedAt, "The run begins; the breaker is latched"})
	for _, step := range run.Steps {
		entries = append(entries, Entry{step.EndedAt, Step(step)})
	}
	entries = append(entries, Entry{run.EndedAt, strings.TrimSuffix(fmt.Sprintf("The run ends %s: %s", run.Outcome, run.Why), ": ")})
	slices.SortStableFunc(entries, func(a, b Entry) int { return a.At.Compare(b.At) })
	for _, entry := range entries {
		if !entry.At.IsZero() {
			row(entry.At.UTC().Format(time.DateOnly+" "+clock), entry.Text)
		}
	}

	b.WriteString("\n## Steps\n\n")
	for _, step := range run.Steps {
		b.WriteString("- " + markup.Replace(Step(step)) + "\n")
		for _, note := range step.Notes {
			b.WriteString("  - " + markup.Replace(note.Text) + "\n")
		}
	}
	return b.String()
}

func against(result, target *time.Duration) string {
	switch {
	case target == nil:
		return "none set"
	case result == nil:
		return target.String() + ": not shown to be met"
	case *result > *target:
		return target.String() + ": missed"
	}
	return target.String() + ": met"
}

// lost returns the estimated loss, or nil if there is no estimate.
func lost(run actions.Run) *time.Duration {
	switch {
	case !promoted(run) && !run.Asked():
		return new(time.Duration)
	case !promoted(run) || beyond(run) != "" || run.Evidence.Lossy:
		return nil
	case lossless(run):
		return new(time.Duration)
	}
	return run.Evidence.Loss
}
