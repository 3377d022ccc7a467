package readiness

import (
	"fmt"

	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/observe"
)

// addGuards shows each guard, and what leaves the promise unkept though it is no fault. The rule has the faults.
func (r *Readiness) addGuards(round decide.Round) {
	active, standby := round.Active.Guard, round.Standby.Guard
	for _, site := range []decide.Site{round.Active, round.Standby} {
		text := site.Name + ": " + observe.GuardSummary(site)
		switch g := site.Guard; {
		case !g.Configured || site.GuardTrouble() != "":
		case g.Holder == "" || (g.Primary && !g.Enforcing):
			r.Add(Warn, "guard", text, "Until it enforces the lease, a primary that is cut off keeps taking writes. It needs the monitor's daemon, in another mode than observe.")
		default:
			r.Add(Pass, "guard", text, "")
		}
	}
	if active.Reached && standby.Reached && active.Length != standby.Length {
		r.Add(Warn, "guard", fmt.Sprintf("the lease is %s at %s and %s at %s", active.Length, round.Active.Name, standby.Length, round.Standby.Name),
			"Give both the same: a guard that has lost its state assumes its own.")
	}
}
