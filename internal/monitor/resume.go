package monitor

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/breaker"
	"failover-monitor/internal/decide"
)

// resume runs what is left of the latched run.
func (m *Monitor) resume(request Request, v view) (Result, error) {
	switch {
	case m.unexplained != "":
		return Result{}, refusef("nothing to resume: %s", m.unexplained)
	case m.run == nil || m.run.Outcome == actions.Complete || m.run.Outcome == actions.Dropped:
		return Result{}, refusef("nothing to resume: no run is incomplete")
	}
	run := m.run.Clone()
	run.Reopen(m.estate.Plan)
	if err := skip(&run, request, v); err != nil {
		return Result{}, err
	}
	holds := slices.Concat(observeHold(m.estate), resumeHolds(m.estate, run, v))
	if len(holds) > 0 && !request.Force {
		return Result{}, &RefusedError{"not resuming; --force overrides this", holdsOf(holds)}
	}
	run.Forced = slices.Compact(slices.Sorted(slices.Values(slices.Concat(run.Forced, reasons(holds)))))
	// The old primary may have come or gone since the run last looked.
	if !run.Moved() {
		run.Evidence = evidence(m.estate, v, run)
	}
	latch := *m.latch
	// The new time tells a cluster that this latch, and its journal, are newer than its own copy.
	latch.Outcome, latch.Active, latch.At = "", "", time.Now()
	if err := m.store.Update(latch); err != nil {
		return Result{}, fmt.Errorf("nothing was changed: %w", err)
	}
	if err := breaker.Save(m.store, journalPrefix+run.ID, run); err != nil {
		return Result{}, fmt.Errorf("nothing was changed: %w", err)
	}
	m.latch, m.run, m.unsaved = &latch, &run, false
	m.launch(m.personGate(v))
	message := fmt.Sprintf("Run %s goes on.", run.ID)
	if len(request.Skip) > 0 {
		message += " Skipped: " + strings.Join(request.Skip, ", ") + "."
	}
	result := m.done(request, message, holds...)
	result.Run = run.ID
	return result, nil
}

// resumeHolds returns the holds on a run that has yet to commit. There are none if its
// gate is going to drop it, or if its promotion turns out to have happened.
func resumeHolds(estate *Estate, run actions.Run, v view) []decide.Finding {
	crossed := slices.ContainsFunc(run.Steps, func(s actions.StepRecord) bool { return s.Crossed })
	recovered := run.Kind == actions.Automatic && v.verdict.Reason == decide.Healthy
	if run.Committed || run.Moved() || recovered || run.Kind == actions.Switchover || (crossed && v.round.Standby.Database.Primary()) {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(holdsFor(estate, run.Kind, v)), func(f decide.Finding) bool {
		return f.Reason == decide.Latched || slices.Contains(run.Forced, string(f.Reason))
	})
}

func skip(run *actions.Run, request Request, v view) error {
	for _, name := range request.Skip {
		i := slices.IndexFunc(run.Steps, func(s actions.StepRecord) bool { return s.Name == name && s.Status == actions.Pending })
		if i < 0 {
			var left []string
			for _, step := range run.Steps {
				if step.Status == actions.Pending {
					left = append(left, step.Name)
				}
			}
			return &BadRequestError{fmt.Sprintf("no step called %q is left to skip; these are: %s", name, strings.Join(left, ", "))}
		}
		step := &run.Steps[i]
		if step.Role == actions.Promote && !run.Moved() && databaseRole(v.round.Standby.Database) != "" && !v.round.Standby.Database.Writable() {
			return refusef("not skipping %s: the database at %s is %s, and traffic must not go to one that cannot commit; promote it by hand first",
				name, run.To, databaseRole(v.round.Standby.Database))
		}
		step.Status, step.Result, step.EndedAt = actions.Skipped, "by "+request.By, time.Now()
		run.Committed = run.Committed || step.Role == actions.Promote
	}
	return nil
}
