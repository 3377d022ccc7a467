package monitor

import (
	"fmt"
	"time"

	"failover-monitor/internal/decide"
)

// reset clears the breaker once the estate is as it was before the failover.
func (m *Monitor) reset(request Request, v view) (Result, error) {
	if m.latch == nil {
		return Result{Message: "The breaker is clear already."}, nil
	}
	objections := resetObjections(m.estate, v)
	if m.unfinished() && m.run.Asked() && !m.run.Committed {
		objections = append(objections, decide.Finding{
			Reason: "promotion_asked", Evidence: "the promotion of " + m.run.To + " has been asked for, and may still happen.",
			Cure: "Restart the standby's PostgreSQL, which withdraws the request; failover-monitor abort then ends the run.",
		})
	}
	if len(objections) > 0 && !request.Force {
		return Result{}, &RefusedError{"not resetting; --force overrides this", holdsOf(objections)}
	}
	if err := m.store.Clear(); err != nil {
		return Result{}, fmt.Errorf("%w; a file that root made must be removed by root", err)
	}
	result := m.done(request, fmt.Sprintf("The breaker is clear. %s is the active site, and the monitor is armed.", m.estate.Primary), objections...)
	m.standing, m.last, m.readiness = standing{}, view{round: m.last.round}, nil
	m.startAfresh()
	m.choreNamed(checkChore).due = time.Time{}
	m.pageRun()
	m.resolve(unexplainedKey)
	m.noteState()
	return result, nil
}

func resetObjections(estate *Estate, v view) []decide.Finding {
	object := func(reason decide.Reason, evidence, cure string) []decide.Finding {
		return []decide.Finding{{Reason: reason, Evidence: evidence, Cure: cure}}
	}
	const rebuild = "Follow runbooks/failback.md."
	active, standby := v.round.Active, v.round.Standby
	switch {
	case active.Name != estate.Primary:
		return object("primary_not_active", fmt.Sprintf("%s is active, and a clear breaker would mean that %s is.", active.Name, estate.Primary), rebuild)
	case active.Trigger().Health != decide.Up:
		return object("primary_not_healthy", v.verdict.Sentence, "Repair it first; re-arming now could start a failover.")
	case !estate.Rule.Database:
		return nil
	case !active.Database.Writable():
		return object("primary_not_writable", fmt.Sprintf("the database at %s is %s.", active.Name, databaseRole(active.Database)),
			"If a halted run fenced it, failover-monitor abort drops that run and lifts the fence.")
	case !standby.Database.Replica || !standby.Database.Receiver.Hears() || standby.Database.Cluster != active.Database.Cluster:
		return object("no_replica", fmt.Sprintf("the database at %s is %s, and is not streaming from %s.", standby.Name, databaseRole(standby.Database), active.Name), rebuild)
	}
	return nil
}
