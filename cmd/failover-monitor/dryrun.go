package main

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"failover-monitor/internal/monitor"
)

// dryRun runs the real loop with nothing to write to and nobody to page.
func (a *app) dryRun(ctx context.Context) error {
	c, e, err := a.load(ctx)
	if err != nil {
		return err
	}
	fmt.Fprintln(a.out, "Dry run: nothing is changed, nobody is paged, and no state is written. Stop it with Ctrl-C.")
	options := a.looking(c, a.logger(slog.LevelInfo).With("dry_run", true))
	if c.Cluster != nil {
		fmt.Fprintln(a.out, "It shows this member's view alone. The service would also need most voters to agree.")
	}
	options.DryRun = func(rehearsal monitor.Rehearsal) {
		fmt.Fprintf(a.out, "\n%s\nThe monitor would fail over now.\n", rehearsal.Rounds[0].Sentence)
		a.printPlan(rehearsal)
	}
	m := monitor.New(e, options)
	defer m.Close()
	m.Run(ctx)
	return nil
}

// simulate shows what losing the active site would lead to.
func (a *app) simulate(ctx context.Context) error {
	c, e, err := a.load(ctx)
	if err != nil {
		return err
	}
	m := monitor.New(e, a.looking(c, a.logger(slog.LevelError)))
	defer m.Close()
	rehearsal := m.Simulate(ctx)

	fmt.Fprint(a.out, "Dry run: nothing is changed, nobody is paged, and no state is written.\n\nNow\n")
	for _, site := range rehearsal.Rounds[0].Sites {
		a.wrap("  ", site)
	}
	fmt.Fprintf(a.out, "\nSimulated loss of %s\n", rehearsal.From)
	for i, round := range rehearsal.Rounds[1:] {
		after := time.Duration(round.Seconds * float64(time.Second)).Round(time.Millisecond)
		a.wrap(fmt.Sprintf("  round %d  +%-6s %-10s ", i+1, after, round.Reason), round.Sentence)
	}
	return a.printVerdict(rehearsal)
}

// printVerdict prints a plan and whether it would work, and fails if it would not.
func (a *app) printVerdict(rehearsal monitor.Rehearsal) error {
	a.printPlan(rehearsal)
	switch {
	case len(rehearsal.Holds) > 0:
		fmt.Fprintf(a.out, "\nResult: the move would be held (%s).\n", rehearsal.Holds[0].Reason)
	case !rehearsal.OK():
		fmt.Fprintln(a.out, "\nResult: a step would fail.")
	default:
		fmt.Fprintln(a.out, "\nResult: nothing holds the move, and every step is ready.")
		return nil
	}
	return errReported
}

func (a *app) printPlan(rehearsal monitor.Rehearsal) {
	if len(rehearsal.Holds) > 0 {
		fmt.Fprintln(a.out, "\nHolds, which would stop the move")
	}
	for _, hold := range rehearsal.Holds {
		a.wrap("  ", fmt.Sprintf("%s: %s", hold.Reason, hold.Evidence))
		a.wrap("    ", hold.Cure)
	}
	fmt.Fprintf(a.out, "\nPlan: %s -> %s\n", rehearsal.From, rehearsal.To)
	for i, step := range rehearsal.Steps {
		fmt.Fprintf(a.out, "  %d. %s\n", i+1, step.Name)
		for _, change := range step.Changes {
			a.wrap("       ~ ", change)
		}
		for _, fact := range step.Facts {
			a.wrap("       = ", fact)
		}
		for _, gap := range step.Unproven {
			a.wrap("       ? ", "not proven: "+gap)
		}
		for _, finding := range step.Findings {
			label := "       FAIL "
			if finding.Warning {
				label = "       warning "
			}
			a.wrap(label, strings.TrimSuffix(finding.Text, ".")+". "+finding.Cure)
		}
	}
	if rehearsal.Then != "" {
		a.wrap("  Then ", rehearsal.Then+".")
	}
}
