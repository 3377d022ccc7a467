package monitor

import (
	"cmp"
	"slices"

	"failover-monitor/internal/cluster"
)

// handOver passes the lead to a member that can do what this one cannot, and reports whether it does.
func (m *Monitor) handOver() bool {
	node := m.opts.Cluster
	if node == nil || m.steering || (m.executing && !m.waiting) {
		return false
	}
	to, why := m.successor(node.View())
	if to == "" {
		return false
	}
	m.log.Warn("handing the lead over", "to", to, "why", why)
	m.sharePages()
	if err := node.Transfer(m.life, to); err != nil {
		m.log.Error("cannot hand the lead over", "error", err)
	}
	return true
}

// successor names a better leader, if there is one. It never does so to get past a
// hold that rests on what this member has seen.
func (m *Monitor) successor(view cluster.View) (to, why string) {
	if to := view.Majority(); to != "" {
		return to, "most voters have another plan or format"
	}
	first := func(suits func(cluster.Vote) bool) string {
		if i := slices.IndexFunc(view.Members, func(o cluster.Member) bool { return !o.Self && o.Counts() && suits(o.Vote) }); i >= 0 {
			return view.Members[i].Name
		}
		return ""
	}
	last := m.last
	if !last.ballot.Carried() || (m.latch != nil && !m.deciding()) {
		if m.canPage() {
			return "", ""
		}
		return first(func(v cluster.Vote) bool { return !v.Mute }), "this member cannot page"
	}
	down := func(v cluster.Vote) bool { return v.Down && v.Site == last.round.Active.Name }
	ready := first(func(v cluster.Vote) bool { return down(v) && v.Ready })
	switch {
	case !last.own.Down():
		return cmp.Or(ready, first(down)), "most voters find the site down, and this member does not"
	case m.estate.Rule.Database && !last.round.Standby.Database.Reached && ready != "":
		return ready, "this member cannot reach the standby"
	case !m.canPage() && len(last.verdict.Holds) > 0:
		// Only to one that is held too, and so will page about it.
		return first(func(v cluster.Vote) bool { return down(v) && !v.Ready && !v.Mute }), "this member cannot page"
	}
	return "", ""
}
