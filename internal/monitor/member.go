package monitor

import (
	"context"
	"fmt"
	"strings"
	"time"

	"failover-monitor/internal/cluster"
	"failover-monitor/internal/decide"
)

// member is a monitor's state as part of a cluster.
type member struct {
	// term is not zero while this monitor leads.
	term int64
	// leave ends its part in the cluster.
	leave func()
	// led is when it last knew of a leader.
	led time.Time
	// ailing is since when each voter has been unable to vote.
	ailing map[string]time.Time
	// stamp is the shared state as it was last read. Each round clears it, to notice a change to the breaker file.
	stamp [3]int64
	mirror
	// sharedPages is the open pages as they were last written to etcd.
	sharedPages string
}

// leads reports whether this monitor is the one to act and to page. A single monitor always is.
func (m *Monitor) leads() bool { return m.opts.Cluster == nil || m.term != 0 }

// underWay reports whether the latched run is being carried out, here or by the leader.
func (m *Monitor) underWay() bool {
	return m.executing || m.steering || (m.opts.Cluster != nil && m.resumable() && m.unled() == "" && (m.looping || !m.leads()))
}

func (m *Monitor) clusterView() cluster.View {
	view := m.opts.Cluster.View()
	view.Error = m.clean(view.Error)
	return view
}

// unled says why no member can act, as far as this one knows, or returns "".
func (m *Monitor) unled() string {
	if m.opts.Cluster == nil {
		return ""
	}
	switch view := m.clusterView(); {
	case view.Error != "":
		return "this member cannot use etcd (" + view.Error + ")"
	case view.Leader == "":
		return "the cluster has no leader"
	}
	return ""
}

// join takes part until Close. The lease is given up only after all work has stopped.
func (m *Monitor) join() {
	node := m.opts.Cluster
	m.leave, m.led, m.ailing = func() {}, time.Now(), map[string]time.Time{}
	if node == nil || node.Part == cluster.Reader {
		return
	}
	ctx, stop := context.WithCancel(context.Background())
	done := make(chan struct{})
	m.leave = func() { stop(); <-done }
	go func() {
		defer close(done)
		node.Run(ctx, m.clusterChanged, m.serve)
	}()
}

// clusterChanged follows each read of etcd, so that a deciding vote or a lost leader is acted on at once.
func (m *Monitor) clusterChanged() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.life.Err() != nil {
		return
	}
	node, view := m.opts.Cluster, m.clusterView()
	if view.Leader != "" {
		m.led = time.Now()
	}
	if term := node.Term(); term != m.term {
		if m.term = term; m.executing {
			m.abort()
		}
		m.log.Warn("leadership", "leading", term != 0, "leader", view.Leader, "etcd_error", view.Error)
		if term != 0 {
			m.adoptPages()
		}
	}
	if view.Error == "" {
		m.adoptLatch(view)
	}
	if stamp := node.Stamp(); stamp != m.stamp && view.Error == "" {
		m.stamp = stamp
		m.mirrorLatch()
		before := m.active()
		if m.refresh(); m.active() != before {
			m.startAfresh()
		}
	}
	if !m.looping {
		m.report()
		return
	}
	m.act()
	m.pageCarried()
	m.pageRun()
	m.pageCluster()
	m.noteState()
}

// report publishes this member's vote on its last round.
func (m *Monitor) report() {
	if m.opts.Cluster == nil {
		return
	}
	round, own, rule := m.last.round, m.last.own, m.estate.Rule
	m.opts.Cluster.Publish(cluster.Report{Plan: m.estate.Digest, Offer: m.offer, Vote: cluster.Vote{
		Site: round.Active.Name, Reason: string(own.Reason), Down: own.Down(), Ready: own.Down() && len(own.Holds) == 0,
		Writable: round.Active.Database.Writable(), Mute: !m.canPage(), At: round.End,
		// One round, and the time that a reader may add by having last looked a moment before.
		Life: rule.Interval + rule.Timeout + m.opts.Cluster.Lease/4,
	}})
}

// ailment says why a voter's vote does not count, or returns "".
func ailment(voter cluster.Member) string {
	switch {
	case !voter.Present:
		return voter.Name + " is absent"
	case voter.Differs != "":
		return fmt.Sprintf("%s has another %s", voter.Name, voter.Differs)
	case !voter.Fresh:
		return voter.Name + " has no fresh vote"
	}
	return ""
}

// withVotes completes a view's verdict. Our own vote is taken from the view, which may be newer than the one published.
func (m *Monitor) withVotes(v view) view {
	if v.verdict = v.own; m.opts.Cluster == nil {
		return v
	}
	all := m.clusterView()
	ballot := decide.Ballot{Needed: all.Needed}
	var troubles []string
	for _, member := range all.Members {
		about := member.Fresh && member.Vote.Site == v.round.Active.Name
		down := about && member.Vote.Down
		if member.Self {
			member.Fresh, down = member.Present, v.own.Down()
		} else if about && member.Voter && member.Vote.Writable {
			ballot.Writable = member.Name
		}
		if member.Counts() {
			if ballot.Able = append(ballot.Able, member.Name); down {
				ballot.Agree = append(ballot.Agree, member.Name)
			}
		} else if member.Voter {
			troubles = append(troubles, ailment(member))
		}
	}
	if ballot.Trouble = strings.Join(troubles, ", "); all.Error != "" {
		ballot.Trouble = m.unled()
	}
	v.verdict, v.ballot = v.own.With(m.estate.Rule, v.round, ballot), &ballot
	return v
}
