package orders

import (
	"fmt"
	"time"

	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/observe"
	"failover-monitor/internal/monitor/record"
)

// abortPause keeps the rule from beginning an aborted run again while its outage stands.
const abortPause = time.Hour

// abort drops the latched run; the runner knows whether that is still safe. With no run
// to drop, as after the breaker file was removed in the middle of one, it lifts the fence.
func abort(c Case) (Order, error) {
	s, active, other := c.Now, c.Look.Round.Active, c.Look.Round.Standby
	switch {
	case s.Unfinished():
		order := Order{Deed: Abort, Message: fmt.Sprintf("Run %s is dropped, and %s is still active.", s.Run.ID, s.Run.From)}
		if !c.Look.Healthy() && !s.Pause.Stands(s.At) && s.Latch.Previous == nil {
			order.Pause = c.pauseFor(abortPause)
			order.Message += " It is not healthy, so the monitor is paused until " + order.Pause.Ends() + "."
		}
		return order, nil
	case !active.Database.Marked && s.Run != nil:
		return Order{}, refusef("run %s is past the point of no return; to go back, use failover-monitor failback", s.Run.ID)
	case !active.Database.Marked:
		return Order{}, refusef("nothing to abort: no run is under way, and no fence is seen on the database at %s", active.Name)
	case !other.Database.Reached || other.Database.Writable():
		return Order{}, refusef("not lifting the fence from %s while the database at %s is %s, since both could take writes; see runbooks/fence.md",
			active.Name, other.Name, observe.Role(other.Database))
	}
	return Order{Deed: Lift, Site: active.Name, Message: "The fence is lifted from " + active.Name + ", so its database takes writes again."}, nil
}

// Fenced tells of a fence on the site that is not active.
func Fenced(site string) string {
	return fmt.Sprintf("The stray database at %s has been fenced, so it takes no writes. Check it for writes that it took.", site)
}

func fence(c Case) (Order, error) {
	active, other := c.Look.Round.Active, c.Look.Round.Standby
	var holds []decide.Finding
	switch {
	case !c.Now.Estate.Rule.Database:
		return Order{}, refusef("the plan has no step that promotes PostgreSQL, so there is no database to fence")
	case c.Now.UnderWay() && !c.Now.Moved():
		return Order{}, refusef("a run to %s is in progress; follow it with failover-monitor status", other.Name)
	case other.Database.Halted:
		return Order{Message: "The database at " + other.Name + " is fenced already, so it takes no writes."}, nil
	case !other.Database.Reached:
		return Order{}, refusef("the database at %s is unreachable (%s); stop it some other way", other.Name, other.Database.Error)
	case !other.Database.Writable():
		return Order{Message: "The database at " + other.Name + " takes no writes already."}, nil
	case !c.Look.StrayWriter():
		holds = object("only_writer", fmt.Sprintf("the database at %s, which is active, is %s.", active.Name, observe.Role(active.Database)),
			"See that "+other.Name+" is not the one that people have made the primary.")
	}
	return c.unless(holds, "not fencing; --force overrides this", Order{Deed: Fence, Site: other.Name, Message: Fenced(other.Name)})
}

func object(reason decide.Reason, evidence, cure string) []decide.Finding {
	return []decide.Finding{{Reason: reason, Evidence: evidence, Cure: cure}}
}

// reset clears the breaker once the estate is as it was before the failover.
func reset(c Case) (Order, error) {
	if c.Now.Latch == nil {
		return Order{Message: "The breaker is clear already."}, nil
	}
	holds := resetHolds(c)
	if phase := c.Now.Phase(); phase == record.Asked || phase == record.Awaiting {
		holds = append(holds, object("promotion_asked", "the promotion of "+c.Now.Run.To+" has been asked for, and may still happen.",
			"Restart the standby's PostgreSQL, which withdraws the request; failover-monitor abort then ends the run.")...)
	}
	message := fmt.Sprintf("The breaker is clear, %s is the active site, and the monitor is armed for the next outage.", c.Now.Estate.Primary)
	return c.unless(holds, "not resetting; --force overrides this", Order{Deed: Reset, Message: message})
}

func resetHolds(c Case) []decide.Finding {
	const rebuild = "Run failover-monitor failback; runbooks/failback.md has more."
	switch e, active, standby := c.Now.Estate, c.Look.Round.Active, c.Look.Round.Standby; {
	case active.Name != e.Primary:
		return object("primary_not_active", fmt.Sprintf("%s is active, and a clear breaker would mean that %s is.", active.Name, e.Primary), rebuild)
	case active.Trigger().Health != decide.Up:
		return object("primary_not_healthy", c.Look.Verdict.Sentence, "Repair it first; a reset now could start a failover.")
	case !e.Rule.Database:
	case !active.Database.Writable():
		return object("primary_not_writable", fmt.Sprintf("the database at %s is %s.", active.Name, observe.Role(active.Database)),
			"If a halted run fenced it, so that it takes no writes, failover-monitor abort drops that run and lifts the fence.")
	case !standby.Database.Replica || !standby.Database.Receiver.Hears() || standby.Database.Cluster != active.Database.Cluster:
		return object("no_replica", fmt.Sprintf("the database at %s is %s, and is not streaming from %s.", standby.Name, observe.Role(standby.Database), active.Name), rebuild)
	}
	return nil
}
