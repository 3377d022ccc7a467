package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/api"
	"failover-monitor/internal/report"
)

const followEvery = 50 * time.Millisecond

// follow prints a run's progress until it stops, and fails unless it is complete.
func (a *app) follow(ctx context.Context, client api.Client, id string) error {
	printed := map[string]bool{}
	for {
		s, err := client.Status(ctx)
		if ctx.Err() != nil {
			return errors.New("stopped following; a running daemon carries the run on, and otherwise failover-monitor resume does")
		}
		if err != nil {
			return fmt.Errorf("lost track of run %s: %w; the daemon resumes it when it starts", id, err)
		}
		if !s.Executing || s.Run.ID != id {
			break
		}
		a.printProgress(*s.Run, printed)
		time.Sleep(followEvery)
	}
	history, err := client.History(ctx)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(history.Runs, func(run actions.Run) bool { return run.ID == id })
	if i < 0 {
		return fmt.Errorf("the journal of run %s cannot be read; see failover-monitor status", id)
	}
	run := history.Runs[i]
	a.printProgress(run, printed)
	switch run.Outcome {
	case actions.Complete:
		fmt.Fprintf(a.out, "%s is complete.\nTime to recover: %s\nEstimated data loss: %s\n", report.Title(run), report.Recovery(run), report.Loss(run))
		return nil
	case actions.Dropped:
		return fmt.Errorf("the run was dropped, and %s is still active: %s", run.From, run.Why)
	}
	return errors.New("the run is incomplete; see failover-monitor status, cure the cause, then run failover-monitor resume")
}

// printProgress prints each line of a run once.
func (a *app) printProgress(run actions.Run, printed map[string]bool) {
	once := func(line string) {
		if !printed[line] {
			printed[line] = true
			a.wrap("  ", line)
		}
	}
	for _, step := range run.Steps {
		for _, note := range step.Notes {
			once(step.Name + ": " + note.Text)
		}
		if step.Status != actions.Pending {
			once(report.Step(step))
		}
	}
}
