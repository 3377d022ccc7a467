package seat

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/cluster"
	"failover-monitor/internal/monitor/record"
)

// mirror is the relation between the cluster's latch and this member's breaker file.
type mirror struct {
	node         *cluster.Node
	local, store *breaker.Breaker
	log          *slog.Logger
	// offer is the member's latch, while the cluster lacks it.
	offer *cluster.Offer
	// foreignSince gives a breaker file that says nothing an identity.
	foreignSince time.Time
	failure      string
}

// ownLatch reads the breaker file.
func (m *mirror) ownLatch() *breaker.Latch {
	latch, _ := m.local.Latch()
	if latch == nil || !latch.At.IsZero() {
		m.foreignSince = time.Time{}
		return latch
	}
	if m.foreignSince.IsZero() {
		m.foreignSince = time.Now()
	}
	return &breaker.Latch{At: m.foreignSince, Reason: "a breaker file on the member " + m.node.Member}
}

// follow makes the breaker file, and the journal that it names, follow the cluster.
// A latch that the cluster has never known goes the other way.
func (m *mirror) follow() {
	own := m.ownLatch()
	if m.offer = nil; own != nil && m.node.Lacks(*own) {
		m.offer = &cluster.Offer{Latch: *own}
		if record.RunID.MatchString(own.Run) {
			m.offer.Journal, _ = breaker.Load[json.RawMessage](m.local, record.JournalPrefix+own.Run)
		}
		return
	}
	var err error
	if shared, _ := m.store.Latch(); shared != nil {
		err = m.copyLatch(*shared, own)
	} else if own != nil {
		if err = m.local.Clear(); err == nil {
			m.foreignSince = time.Time{}
			_ = m.local.Delete(record.JournalPrefix + own.Run) // History is in etcd.
		}
	}
	if text := fmt.Sprint(err); text != m.failure {
		if m.failure = text; err != nil {
			m.log.Error("the breaker file does not follow the cluster", "error", err)
		}
	}
}

func (m *mirror) copyLatch(shared breaker.Latch, own *breaker.Latch) error {
	if name := record.JournalPrefix + shared.Run; record.RunID.MatchString(shared.Run) {
		journal, err := breaker.Load[json.RawMessage](m.store, name)
		if copied, _ := breaker.Load[json.RawMessage](m.local, name); err == nil && string(copied) != string(journal) {
			if err := breaker.Save(m.local, name, journal); err != nil {
				return err
			}
		}
	}
	if own != nil && reflect.DeepEqual(*own, shared) {
		return nil
	}
	err := m.local.Update(shared)
	if own == nil && err == nil {
		m.log.Warn("the cluster is latched, and the breaker file mirrors that; rm does not reset a cluster, failover-monitor reset does")
	}
	return err
}

// adopt takes over a latch that a member has and the cluster lacks.
func (m *mirror) adopt(view cluster.View, active string) {
	for _, member := range view.Members {
		offer := member.Offer
		if !member.Present || offer == nil || !m.node.Lacks(offer.Latch) {
			continue
		}
		var err error
		latch := offer.Latch
		if offer.Journal != nil && record.RunID.MatchString(latch.Run) {
			err = breaker.Save(m.store, record.JournalPrefix+latch.Run, offer.Journal)
		} else if latch.Active == "" {
			latch.Active = active
		}
		if err == nil {
			err = m.store.Update(latch)
		}
		m.log.Warn("taking over a member's latched breaker", "member", member.Name, "run", latch.Run, "error", err)
	}
}

// pending reports whether a member has the latch of a run that the cluster lacks. It is safe at any time.
func (m *mirror) pending() bool {
	lacks := func(latch breaker.Latch) bool { return latch.Run != "" && m.node.Lacks(latch) }
	own, _ := m.local.Latch()
	return (own != nil && lacks(*own)) || slices.ContainsFunc(m.node.View().Members, func(member cluster.Member) bool {
		return member.Present && member.Offer != nil && lacks(member.Offer.Latch)
	})
}
