package monitor

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/decide"
)

const (
	pagesDocument = "pages"
	leaderlessKey = "leaderless"
	voterPrefix   = "voter/"
	memberPrefix  = "member/"
	// clusterPatience is how long a cluster may lack a leader or a voter before it pages.
	clusterPatience = time.Minute
)

// MemberKey is the key of a page that is one member's own. Members never resolve each other's.
func MemberKey(member, key string) string { return memberPrefix + member + "/" + key }

// personal reports whether a page is about the monitor itself, and so is sent whether or not it leads.
func personal(key string) bool {
	kind, _, _ := strings.Cut(key, "/")
	return slices.Contains([]string{storageKey, reloadKey, notReadyKey, StartKey, leaderlessKey, strings.TrimSuffix(channelPrefix, "/")}, kind)
}

func leaders(key string) bool { return !strings.HasPrefix(key, memberPrefix) }

// scoped returns the key under which this monitor pages, or "" if that is the leader's job.
// With no leader to do it, each member pages what it sees.
func (m *Monitor) scoped(key string) string {
	switch {
	case m.opts.Cluster == nil, m.leads() && !personal(key):
		return key
	case personal(key), m.unled() != "":
		return MemberKey(m.opts.Cluster.Member, key)
	}
	return ""
}

func (m *Monitor) pageCluster() {
	node := m.opts.Cluster
	if node == nil {
		return
	}
	unled := m.unled()
	if unled == "" || time.Since(m.led) >= clusterPatience {
		m.pageWhen(unled != "", alert.Message{
			Key: leaderlessKey, Urgent: true, Summary: fmt.Sprintf("The member %s has known no leader for a minute: %s.", node.Member, unled),
			Cure: "If the other members say the same, nothing can fail over until etcd has a majority again.",
		}, "cluster.md#leaderless")
	}
	if unled != "" {
		return
	}
	for _, page := range m.outbox.Pages() {
		if key, own := strings.CutPrefix(page.Key, MemberKey(node.Member, "")); own && !personal(key) {
			m.outbox.Resolve(page.Key)
		}
	}
	if !m.leads() {
		m.outbox.Forget(leaders)
		clear(m.ailing)
		return
	}
	m.pageVoters()
	m.sharePages()
}

// pageCarried tells a person as soon as the votes have made a failover due that the mode leaves to them.
func (m *Monitor) pageCarried() {
	verdict := m.last.verdict
	due := verdict.Reason == decide.AwaitingApproval || verdict.Reason == decide.ObserveOnly
	if due && m.leads() && m.latch == nil && m.last.round.Start.After(m.settled) {
		m.pageVerdict(decide.Verdict{Raise: verdict.Raise})
	}
}

// pageVoters pages about a voter that has for some time been unable to help a failover that the others would want.
func (m *Monitor) pageVoters() {
	for _, voter := range m.clusterView().Members {
		why := ailment(voter)
		if why == "" && m.last.own.Reason == decide.Healthy && voter.Vote.Reason != string(decide.Healthy) {
			why = fmt.Sprintf("%s finds the site %s, and the leader finds it healthy", voter.Name, voter.Vote.Reason)
		}
		switch since, known := m.ailing[voter.Name]; {
		case why == "" || !voter.Voter:
			delete(m.ailing, voter.Name)
			m.resolve(voterPrefix + voter.Name)
		case !known:
			m.ailing[voter.Name] = time.Now()
		case time.Since(since) >= clusterPatience:
			m.raise(alert.Message{Key: voterPrefix + voter.Name, Summary: "The voter " + why + ".", Cure: "See failover-monitor cluster list."}, "cluster.md#voter")
		}
	}
}

// sharePages writes the open pages to etcd, so that the next leader can resolve them.
func (m *Monitor) sharePages() {
	if m.opts.Cluster == nil || !m.leads() {
		return
	}
	pages := m.outbox.Handovers(leaders)
	if text := fmt.Sprint(pages); text != m.sharedPages && breaker.Save(m.store, pagesDocument, pages) == nil {
		m.sharedPages = text
	}
}

func (m *Monitor) storedPages() []alert.Handover {
	pages, _ := breaker.Load[[]alert.Handover](m.store, pagesDocument) // What still stands is raised again.
	return pages
}

// adoptPages sends the last leader's pages again, because it may have resolved one just before it
// went. Only a run's announcement is spared: once resolved, that is never raised again.
func (m *Monitor) adoptPages() {
	pages := m.storedPages()
	for i, page := range pages {
		id, ofRun := strings.CutPrefix(page.Key, runPrefix)
		pages[i].Delivered = page.Delivered && ofRun && runID.MatchString(id)
	}
	m.sharedPages = ""
	m.outbox.Forget(leaders)
	m.outbox.Adopt(pages)
}

// leadersPages returns what another member has paged, for status.
func (m *Monitor) leadersPages() []alert.Message {
	pages := []alert.Message{}
	if !m.leads() && m.unled() == "" {
		for _, page := range m.storedPages() {
			pages = append(pages, page.Message)
		}
	}
	return pages
}
