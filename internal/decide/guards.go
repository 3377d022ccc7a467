package decide

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// Guard is one sample of the failover-guard beside a site's database.
type Guard struct {
	// Configured is false for an estate without guards.
	Configured bool
	// Reached is false when it gave no report. Refused adds that its host said that none is listening.
	Reached, Refused bool
	// Error says why it gave none, or what it says is wrong with it.
	Error            string
	Version, Cluster string
	// Primary and Running are what it sees of its server, and Stopped says why it lets that take no writes.
	Primary, Running bool
	Stopped          string
	// Enforcing is true if it would stop a primary that has no lease. Otherwise Waived says why not, such as that it is Overridden.
	Enforcing, Overridden bool
	Waived                string
	// Holder is the site that may have the lease. Length is the whole of one, and Lease what this guard has left.
	Holder        string
	Length, Lease time.Duration
	Grantors      []string
	// Granted is when its last grant to the other site runs out.
	Granted time.Time
	// PeerError is why it cannot call the other guard, and PeerRefused is as Refused.
	PeerError   string
	PeerRefused bool
}

// GuardTrouble says why the site's guard cannot be relied on, or returns "".
func (s Site) GuardTrouble() string {
	g, db := s.Guard, s.Database
	switch {
	case !g.Configured:
		return ""
	case !g.Reached:
		return "does not answer (" + g.Error + ")"
	case g.Error != "":
		return "reports: " + g.Error
	case db.Reached && g.Cluster != db.Cluster:
		return fmt.Sprintf("has the PostgreSQL cluster %s, and the site's database is %s", g.Cluster, db.Cluster)
	case db.Reached && (!g.Running || g.Primary == db.Replica):
		return "has another server than the site's postgres URL reaches"
	}
	return ""
}

// guardedBy returns the length of the active site's lease if its guard is known to enforce that, or zero. A site that is silent stays as it was.
func guardedBy(before time.Duration, r Round) time.Duration {
	switch g := r.Active.Guard; {
	case g.Enforcing && r.Active.GuardTrouble() == "":
		return g.Length
	case g.Reached || g.Refused || r.Active.Database.Alive() || r.Standby.Guard.PeerRefused:
		return 0
	}
	return before
}

// lapsed reports whether the primary's guard must have stopped it, and the standby has not heard it since.
func (st *State) lapsed(r Round) bool {
	standby, link := r.Standby.Guard, r.Standby.Database.Receiver
	ends := standby.Granted
	if r.Granted.After(ends) {
		ends = r.Granted
	}
	// The standby's guard was asked as the round began. One that was still granting then may have gone on.
	if st.guarded == 0 || !standby.Reached || link.Hidden || ends.After(r.End) || standby.Granted.Sub(r.Start) > st.guarded/2 {
		return false
	}
	return !st.silence.message.After(ends.Add(-st.guarded / 10))
}

// unleasable says why the standby's site could not be given the lease, or returns "". A guard that is not running is in nobody's way.
func unleasable(standby Site) string {
	if g := standby.Guard; !g.Configured || g.Refused || standby.GuardTrouble() == "" {
		return ""
	}
	return fmt.Sprintf("the lease cannot go to %s, whose guard %s.", standby.Name, standby.GuardTrouble())
}

func (c scene) guardDown() string {
	var troubles []string
	for _, site := range []Site{c.Active, c.Standby} {
		// A site that is lost whole has its own page, and one that a run has left may be in the middle of a rebuild.
		if why := site.GuardTrouble(); why != "" && (site.Database.Alive() || (site.Guard.Reached && !c.Latched)) {
			troubles = append(troubles, fmt.Sprintf("the guard at %s %s.", site.Name, why))
		}
	}
	return strings.Join(troubles, " Also, ")
}

func (c scene) grantorLost() string {
	g := c.Active.Guard
	if !g.Reached || g.Holder != c.Active.Name || len(g.Grantors) > 1 || g.Stopped != "" || (!g.Enforcing && !g.Overridden) {
		return ""
	}
	var lost []string
	if !slices.Contains(g.Grantors, "monitor") {
		lost = append(lost, "the monitor")
	}
	if !slices.Contains(g.Grantors, "peer") {
		lost = append(lost, "the guard at "+c.Standby.Name)
	}
	text := fmt.Sprintf("the lease of %s is not renewed by %s, so the next loss stops its database, which takes writes only while it has the lease.", c.Active.Name, strings.Join(lost, " nor by "))
	if g.PeerError != "" {
		text += " Its call to the other guard gives: " + g.PeerError + "."
	}
	return text
}

func (c scene) noLease() string {
	switch g := c.Active.Guard; {
	case g.Stopped != "":
		return fmt.Sprintf("the guard at %s, which is active, lets its database take no writes: %s.", c.Active.Name, g.Stopped)
	case g.Reached && g.Holder == c.Standby.Name:
		return fmt.Sprintf("%s is active, but the lease belongs to %s.", c.Active.Name, g.Holder)
	}
	return ""
}
