package monitor

import (
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/cluster"
)

// mirror is the relation between the cluster's latch and this member's breaker file.
type mirror struct {
	// offer is the member's latch, while the cluster lacks it.
	offer *cluster.Offer
	// foreignSince gives a breaker file that says nothing an identity.
	foreignSince time.Time
	mirrorErr    string
}

// ownLatch reads the breaker file.
func (m *Monitor) ownLatch() *breaker.Latch {
	latch, _ := m.local.Latch()
	if latch == nil || !latch.At.IsZero() {
		m.foreignSince = time.Time{}
		return latch
	}
	if m.foreignSince.IsZero() {
		m.foreignSince = time.Now()
	}
	return &breaker.Latch{At: m.foreignSince, Reason: "a breaker file on the member " + m.opts.Cluster.Member}
}

// mirrorLatch makes the breaker file, and the journal that it names, follow the cluster.
// A latch that the cluster has never known goes the other way.
func (m *Monitor) mirrorLatch() {
	own := m.ownLatch()
	if m.offer = nil; own != nil && m.opts.Cluster.Lacks(*own) {
		m.offer = &cluster.Offer{Latch: *own}
		if runID.MatchString(own.Run) {
			m.offer.Journal, _ = breaker.Load[json.RawMessage](m.local, journalPrefix+own.Run)
		}
		return
	}
	var err error
	if shared, _ := m.store.Latch(); shared != nil {
		err = m.copyLatch(*shared, own)
	} else if own != nil {
		if err = m.local.Clear(); err == nil {
			m.foreignSince = time.Time{}
			_ = m.local.Delete(journalPrefix + own.Run) // History is in etcd.
		}
	}
	if text := fmt.Sprint(err); text != m.mirrorErr {
		if m.mirrorErr = text; err != nil {
			m.log.Error("the breaker file does not follow the cluster", "error", err)
		}
	}
}

func (m *Monitor) copyLatch(shared breaker.Latch, own *breaker.Latch) error {
	if name := journalPrefix + shared.Run; runID.MatchString(shared.Run) {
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

// adoptLatch takes over a latch that a member has and the cluster lacks.
func (m *Monitor) adoptLatch(view cluster.View) {
	for _, member := range view.Members {
		offer := member.Offer
		if m.term == 0 || m.executing || !member.Present || offer == nil || !m.opts.Cluster.Lacks(offer.Latch) {
			continue
		}
		var err error
		latch := offer.Latch
		if offer.Journal != nil && runID.MatchString(latch.Run) {
			err = breaker.Save(m.store, journalPrefix+latch.Run, offer.Journal)
		} else if latch.Active == "" {
			latch.Active = m.active()
		}
		if err == nil {
			err = m.store.Update(latch)
		}
		m.log.Warn("taking over a member's latch", "member", member.Name, "run", latch.Run, "error", err)
	}
}

// sharedActive returns the active site by the cluster's state alone.
func (m *Monitor) sharedActive() (string, error) {
	var s standing
	if s.latch, _ = m.store.Latch(); s.latch != nil {
		s.run, _ = m.journalOf(s.latch)
	}
	pending := false
	if own := m.ownLatch(); own != nil && own.Run != "" {
		pending = m.opts.Cluster.Lacks(*own)
	}
	for _, member := range m.opts.Cluster.View().Members {
		pending = pending || (member.Present && member.Offer != nil && member.Offer.Latch.Run != "" && m.opts.Cluster.Lacks(member.Offer.Latch))
	}
	if pending {
		return m.active(), errors.New("a member has a latch that the cluster has yet to take over")
	}
	return s.active(m.estate), nil
}
