package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/api"
	"failover-monitor/internal/config"
	"failover-monitor/internal/monitor"
	"failover-monitor/internal/report"
)

const followEvery = 50 * time.Millisecond

// watch calls more with the status for as long as that returns true. It returns the last status, and the history after it.
func watch(ctx context.Context, client api.Client, id string, more func(monitor.Status) bool) (monitor.Status, monitor.History, error) {
	for began := time.Now(); ; time.Sleep(min(time.Second, followEvery+time.Since(began)/100)) {
		s, err := client.Status(ctx)
		if ctx.Err() != nil {
			return s, monitor.History{}, errors.New("stopped following; a running daemon carries the run on, and otherwise failover-monitor resume does")
		}
		if err != nil {
			return s, monitor.History{}, fmt.Errorf("lost track of run %s: %w; the daemon resumes it when it starts", id, err)
		}
		if !more(s) {
			history, err := client.History(ctx)
			return s, history, err
		}
	}
}

// follow prints a run's progress until it stops, and fails unless it is complete.
func (a *app) follow(ctx context.Context, client api.Client, id string) (actions.Run, error) {
	printed := map[string]bool{}
	_, history, err := watch(ctx, client, id, func(s monitor.Status) bool {
		running := s.Executing && s.Run.ID == id
		if running {
			a.printProgress(*s.Run, printed)
		}
		return running
	})
	run, found := findRun(history, func(run actions.Run) bool { return run.ID == id })
	if err != nil || !found {
		return run, cmp.Or(err, fmt.Errorf("the journal of run %s cannot be read; see failover-monitor status", id))
	}
	a.printProgress(run, printed)
	switch {
	case run.Outcome == actions.Complete:
		fmt.Fprintf(a.out, "%s is complete.\n", report.Title(run))
		if run.Errand == nil || run.Errand.Home.IsZero() {
			fmt.Fprintf(a.out, "Time to recover: %s\n%s: %s\n", report.Recovery(run), report.LossLabel(run), report.Loss(run))
		}
		return run, nil
	case run.Outcome == actions.Dropped:
		return run, fmt.Errorf("the run was dropped, and %s is still active: %s", run.From, run.Why)
	case run.Failback():
		return run, errors.New("the failback is incomplete; fix what failed above, then run failover-monitor failback again")
	case run.Errand != nil:
		return run, errors.New("the drill has stopped; fix what failed above, then run failover-monitor drill again, or go back now with failover-monitor failback")
	}
	return run, errors.New("the run is incomplete; see failover-monitor status, fix the cause, then run failover-monitor resume")
}

// followAll is follow for a run and its sequels. A drill's report goes to the file, if one is named.
func (a *app) followAll(ctx context.Context, client api.Client, c *config.Config, id, file string) error {
	run, err := a.follow(ctx, client, id)
	if err != nil || run.Errand == nil {
		return err
	}
	if !run.Failback() && run.Errand.Stay > 0 {
		fmt.Fprintf(a.out, "Staying at %s until %s.\n", run.To, stamp(run.EndedAt.Add(run.Errand.Stay)))
	}
	s, history, err := watch(ctx, client, id, func(s monitor.Status) bool { return s.Sequel != nil && s.Run.ID == id })
	if err != nil {
		return err
	}
	if back, found := findRun(history, func(r actions.Run) bool { return r.Failback() && r.Errand.Drill == id }); found {
		fmt.Fprintf(a.out, "%s has begun, as run %s.\n", report.Title(back), back.ID)
		return a.followAll(ctx, client, c, back.ID, file)
	}
	switch {
	case run.Errand.Drill != "":
		err = a.writeReport(markdown(c, history, run), file)
	case run.Failback():
		// What the failback has rescued belongs to the run before it.
		if lost, found := findRun(history, func(r actions.Run) bool { return r.From == run.To && r.Moved() }); found && lost.Counted != nil {
			a.wrap("", fmt.Sprintf("%s of run %s: %s.", report.LossLabel(lost), lost.ID, report.Loss(lost)))
		}
	}
	switch {
	case run.Failback() && !s.Breaker.Latched:
		fmt.Fprintln(a.out, "The breaker is clear, and the monitor is armed for the next outage.")
	case run.Failback() && !run.Errand.Reset:
		fmt.Fprintln(a.out, `The breaker is still latched, so nothing fails over automatically. To clear it: failover-monitor reset --reason "..."`)
	default:
		return errors.Join(errors.New(s.Sentence), err)
	}
	if d := s.LastDrill; err == nil && d != nil && d.Back == id && !d.Passed {
		return errors.New("the drill is over, and did not pass")
	}
	return err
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
