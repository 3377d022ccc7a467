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

// page is Markdown that is being written.
type page struct{ strings.Builder }

func (b *page) row(cells ...string) {
	for _, cell := range cells {
		b.WriteString("| " + markup.Replace(cell) + " ")
	}
	b.WriteString("|\n")
}

// Markdown is the run as an incident report. The entries join its timeline.
func Markdown(service string, run actions.Run, targets Targets, entries []Entry) string {
	var b page
	fmt.Fprintf(&b, "# %s: %s, %s\n\n", markup.Replace(service), Title(run), run.StartedAt.UTC().Format(time.DateOnly))
	fmt.Fprintf(&b, "Run %s (%s) is **%s**. Cause: %s\n\n", run.ID, run.Kind, Outcome(run), markup.Replace(Cause(run)))
	b.row("Measure", "Result", "Target")
	b.WriteString("|---|---|---|\n")
	b.row("Time to recover", Recovery(run), against(recovery(run), targets.Recovery))
	b.row(LossLabel(run), Loss(run), against(lost(run), targets.DataLoss))
	b.timeline(slices.Concat(entries, entriesOf(run)))
	b.steps("Steps", run)
	return b.String()
}

func entriesOf(run actions.Run) []Entry {
	entries := []Entry{{run.OutageAt, "First failed probe"}, {run.StartedAt, "The run begins; the breaker is latched"}}
	for _, step := range run.Steps {
		entries = append(entries, Entry{step.EndedAt, Step(step)})
	}
	return append(entries, Entry{run.EndedAt, strings.TrimSuffix(fmt.Sprintf("The run ends %s: %s", run.Outcome, run.Why), ": ")})
}

func (b *page) timeline(entries []Entry) {
	b.WriteString("\n## Timeline\n\n")
	b.row("Time (UTC)", "What happened")
	b.WriteString("|---|---|\n")
	slices.SortStableFunc(entries, func(a, b Entry) int { return a.At.Compare(b.At) })
	for _, entry := range entries {
		if !entry.At.IsZero() {
			b.row(entry.At.UTC().Format(time.DateOnly+" "+clock), entry.Text)
		}
	}
}

func (b *page) steps(heading string, run actions.Run) {
	b.WriteString("\n## " + heading + "\n\n")
	for _, step := range run.Steps {
		b.WriteString("- " + markup.Replace(Step(step)) + "\n")
		for _, note := range step.Notes {
			b.WriteString("  - " + markup.Replace(note.Text) + "\n")
		}
	}
}

func recovery(run actions.Run) *time.Duration {
	if took, ok := run.Recovery(); ok && run.Outcome != actions.Dropped {
		return &took
	}
	return nil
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

// lost returns the span of the lost writes, counted or estimated, or nil if it is not known.
func lost(run actions.Run) *time.Duration {
	switch c := run.Counted; {
	case c != nil && c.Transactions > 0: // One transaction takes no time, and is a loss all the same.
		return new(max(c.Last.Sub(c.First), time.Millisecond))
	case c != nil && !c.Incomplete:
		return new(time.Duration)
	case !promoted(run) && !run.Asked():
		return new(time.Duration)
	case !promoted(run) || beyond(run) != "" || run.Evidence.Lossy:
		return nil
	case Lossless(run):
		return new(time.Duration)
	}
	return run.Evidence.Loss
}
