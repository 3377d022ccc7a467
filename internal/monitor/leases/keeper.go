// Package leases is the monitor's part in the guards' lease: it renews it, and moves it for a run. The rule is internal/lease.
package leases

import (
	"context"
	"errors"
	"io/fs"
	"sync/atomic"
	"time"

	"failover-monitor/actions"
	"failover-monitor/breaker"
	"failover-monitor/internal/lease"
	"failover-monitor/internal/monitor/seat"
	"failover-monitor/internal/monitor/snapshot"
)

const document = "lease"

// stored is the document. It is apart from the latch, so that removing the breaker file gives no old primary its lease back.
type stored struct {
	lease.Record
	// Cluster is the system identifier that the guards had.
	Cluster string `json:"cluster,omitempty"`
	// Run is the run that may take the term back, because it made it for a replica.
	Run string `json:"run,omitempty"`
}

// Keeper grants for as long as this monitor leads and may act. It is used within the loop's turns.
type Keeper struct {
	snapshot.Host
	Seat seat.Seat

	current atomic.Pointer[tenure]
}

// Follow begins or ends granting, as the state calls for.
func (k *Keeper) Follow(s snapshot.Snapshot) {
	t := k.current.Load()
	if t != nil && (t.term != s.Seat.Term || !s.Estate.Guarded()) {
		t.stop()
		t = nil
		k.current.Store(nil)
	}
	if t != nil || !s.Estate.Guarded() || !s.Seat.Leads || s.DryRun || (!s.Looping && !s.Executing && !s.Steering) {
		return
	}
	doc, err := breaker.Load[stored](k.Seat.Store(), document)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		k.Log.Error("the lease's record cannot be used, so nothing is granted until both guards answer", "error", err)
	}
	stopped, stop := context.WithCancel(context.Background())
	t = &tenure{
		Host: k.Host, store: k.Seat.Store(), term: s.Seat.Term, prove: k.Seat.Proof(), stop: stop, began: time.Now(),
		doc: doc, rule: lease.NewMonitor(doc.Record, 0), guards: map[string]*contact{}, changed: make(chan struct{}),
	}
	for site := range s.Estate.Sites {
		t.guards[site] = &contact{early: make(chan struct{}, 1), granted: t.at(t.rule.Out())}
	}
	k.current.Store(t)
	for site := range t.guards {
		k.Go(func(life context.Context) {
			defer context.AfterFunc(life, stop)()
			t.renew(stopped, site)
		})
	}
}

// Granted is when this monitor's last grant to each site runs out. It is nil unless the monitor grants.
func (k *Keeper) Granted() map[string]time.Time {
	t := k.current.Load()
	if t == nil {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	granted := map[string]time.Time{}
	for site, guard := range t.guards {
		granted[site] = guard.granted
	}
	return granted
}

// For returns the lease as a run has it, outside the turns. It is nil for an estate without guards.
func (k *Keeper) For(s snapshot.Snapshot) actions.Lease {
	if !s.Estate.Guarded() {
		return nil
	}
	return handover{k, *s.Run}
}
