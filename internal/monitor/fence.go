package monitor

import (
	"context"
	"fmt"

	"failover-monitor/internal/decide"
)

// strayWriter reports whether the site that is not active takes writes, and is surely not the one that people
// have made the primary by other means: the active one takes writes too, or this is the history that a run left.
func strayWriter(round decide.Round, ledger decide.Ledger) bool {
	active, other := round.Active.Database, round.Standby.Database
	left := round.Left && !active.Reached && (ledger.Cluster == "" || other.Timeline <= ledger.Timeline)
	return other.Writable() && (active.Writable() || left)
}

// prove fails unless this monitor is the one to act.
func (m *Monitor) prove(ctx context.Context) error {
	if node := m.opts.Cluster; node != nil {
		return node.Prove(ctx, node.Term())
	}
	return nil
}

func (m *Monitor) fence(ctx context.Context, estate *Estate, site string) error {
	ctx, cancel := context.WithTimeout(ctx, choreTimeout)
	defer cancel()
	if err := m.prove(ctx); err != nil {
		return err
	}
	return estate.Sites[site].Database.Fence(ctx)
}

func fencedText(site string) string {
	return fmt.Sprintf("The database at %s, which is not the active site, was writable and has been fenced. Check it for writes that it took.", site)
}

func (m *Monitor) fenceOnReturn(ctx context.Context, estate *Estate, site string) {
	if err := m.fence(ctx, estate, site); err != nil {
		m.log.Error("cannot fence the site that is not active", "site", site, "error", err)
		return
	}
	m.outbox.Post(fencedText(site))
	m.mu.Lock()
	defer m.mu.Unlock()
	m.record(Event{Command: "fence", By: "failover-monitor", Reason: "fence_on_return", Detail: "fenced the database at " + site})
}

// fenceByHand is the command fence.
func (m *Monitor) fenceByHand(ctx context.Context, request Request) (Result, error) {
	estate, v := m.currentEstate(), m.peek(ctx)
	site := v.round.Standby
	m.mu.Lock()
	moving := (m.executing || m.steering) && !v.round.Left
	m.mu.Unlock()
	var overrode []decide.Finding
	switch {
	case !estate.Rule.Database:
		return Result{}, refusef("the plan has no postgres or patroni step, so there is no database to fence")
	case moving:
		return Result{}, refusef("a run to %s is in progress; follow it with failover-monitor status", site.Name)
	case !site.Database.Reached:
		return Result{}, refusef("the database at %s is unreachable (%s); stop it some other way", site.Name, site.Database.Error)
	case !site.Database.Writable():
		return Result{Message: "The database at " + site.Name + " takes no writes already."}, nil
	case !strayWriter(v.round, v.rule.Memory.Ledger):
		overrode = []decide.Finding{{
			Reason: "only_writer", Evidence: fmt.Sprintf("the database at %s, which is active, is %s.", v.round.Active.Name, databaseRole(v.round.Active.Database)),
			Cure: "See that " + site.Name + " is not the one that people have made the primary.",
		}}
	}
	if len(overrode) > 0 && !request.Force {
		return Result{}, &RefusedError{"not fencing; --force overrides this", holdsOf(overrode)}
	}
	if err := m.fence(ctx, estate, site.Name); err != nil {
		return Result{}, fmt.Errorf("%s; stop the server instead", m.clean(err.Error()))
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.done(request, fencedText(site.Name), overrode...), nil
}

// liftFence is abort with no run to drop, as after the breaker file was removed in the middle of one. It gives the lock up meanwhile.
func (m *Monitor) liftFence(ctx context.Context, request Request, v view) (Result, error) {
	active, other := v.round.Active, v.round.Standby
	switch {
	case !active.Database.Marked && m.run != nil:
		return Result{}, refusef("run %s is past the point of no return; to go back, see runbooks/failback.md", m.run.ID)
	case !active.Database.Marked:
		return Result{}, refusef("nothing to abort: no run is under way, and no fence is seen on the database at %s", active.Name)
	case !other.Database.Reached || other.Database.Writable():
		return Result{}, refusef("not lifting the fence from %s while the database at %s is %s, since both could take writes; see runbooks/fence.md",
			active.Name, other.Name, databaseRole(other.Database))
	}
	database := m.estate.Sites[active.Name].Database
	m.steering = true
	m.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, choreTimeout)
	defer cancel()
	err := m.prove(ctx)
	if err == nil {
		_, err = database.Unfence(ctx)
	}
	m.mu.Lock()
	if m.steering = false; err != nil {
		return Result{}, fmt.Errorf("cannot lift the fence from %s: %s", active.Name, m.clean(err.Error()))
	}
	m.startAfresh()
	return m.done(request, "The fence is lifted from "+active.Name+"."), nil
}
