package leases

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/lease"
	"failover-monitor/internal/monitor/snapshot"
)

const (
	// askEvery is the time between calls to a guard that a run is waiting for.
	askEvery = 25 * time.Millisecond
	// confirmation is how long a guard that answers may take to say that it has stopped its server.
	confirmation = 700 * time.Millisecond
)

// handover implements actions.Lease for one run.
type handover struct {
	keeper *Keeper
	run    actions.Run
}

func (h handover) tenure() (t *tenure, err error) {
	if t = h.keeper.current.Load(); t == nil { // The turn that began the run may not have ended.
		h.keeper.Turn(func(snapshot.Snapshot) { t = h.keeper.current.Load() })
	}
	if t == nil {
		err = errors.New("this monitor no longer grants the lease")
	}
	return t, err
}

// await hurries the exchanges, and calls done after each until it is true or ctx ends. It returns done's last error.
func (t *tenure) await(ctx context.Context, done func() (bool, error)) error {
	hurry := time.NewTicker(askEvery)
	defer hurry.Stop()
	for {
		t.mu.Lock()
		changed := t.changed
		t.mu.Unlock()
		if ok, err := done(); ok || ctx.Err() != nil {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
		case <-hurry.C:
			for site := range t.guards {
				t.hurry(site)
			}
		}
	}
}

func (h handover) Hand(ctx context.Context, known actions.Handover) (guarded bool, err error) {
	t, err := h.tenure()
	if err != nil {
		return false, err
	}
	from, to, began := h.run.From, h.run.To, time.Now()
	forced := slices.Contains(h.run.Forced, string(decide.StandbyNotReady))
	t.hurry(to)
	err = t.await(ctx, func() (bool, error) {
		c := t.contact(to)
		// Only a host's word that no guard listens shows that none is granting.
		absent := c.called.After(began) && (wire.Refused(c.err) || (forced && (c.err != nil || c.reply.Report.Error != "")))
		term, left, err := h.name(t, known, c.known != nil)
		switch {
		case err != nil:
			return true, err
		case c.reply != nil && c.called.After(began) && c.reply.Message.Term == term && leased(c.reply.Report):
			guarded = true
			return true, nil
		case absent && left <= 0:
			return true, nil
		case c.err != nil && !absent:
			return time.Since(began) > confirmation, fmt.Errorf("the guard at %s: %w", to, c.err)
		case c.reply != nil && c.reply.Report.Error != "" && !absent:
			return time.Since(began) > confirmation, fmt.Errorf("the guard at %s: %s", to, c.reply.Report.Error)
		case c.reply != nil:
			left = max(left, wire.Duration(c.reply.Report.GrantSeconds)-time.Since(c.ended))
		}
		deadline, _ := ctx.Deadline()
		hopeless := left > time.Until(deadline) && time.Since(began) > confirmation
		return hopeless, fmt.Errorf("waiting for the lease of %s to run out, in %s", from, max(left, 0).Round(time.Second))
	})
	return guarded, err
}

func leased(r wire.Report) bool {
	return r.LeaseSeconds > r.LengthSeconds/2 && r.Server == wire.Running
}

// name makes the term name the run's new site, and returns it with the time until our last grant to the old one runs out.
func (h handover) name(t *tenure, known actions.Handover, heard bool) (term lease.Term, left time.Duration, err error) {
	t.talk.Lock()
	defer t.talk.Unlock()
	// Without a record, only the new site's guard can say which epochs have been used.
	if term = t.rule.Term(); term.Holder != h.run.To && (term.Epoch != 0 || heard) {
		revocable := h.run.ID
		if known.Promoted {
			revocable = ""
		}
		next := t.next(h.run.To)
		if known.Drained {
			t.drained.Store(next.Epoch)
		}
		err = t.keep(next, revocable, nil)
	}
	if t.rule.Waits(t.now()) {
		left = t.rule.Out() - t.now()
	}
	return t.rule.Term(), left, err
}

func (h handover) Return(context.Context) (returned bool, err error) {
	t, err := h.tenure()
	if err != nil {
		return false, err
	}
	t.talk.Lock()
	defer t.talk.Unlock()
	if t.doc.Run != h.run.ID || t.doc.Holder != h.run.To {
		return false, nil
	}
	return true, t.keep(t.next(h.run.From), "", nil)
}

func (h handover) Stopped(ctx context.Context) (at time.Time) {
	t, err := h.tenure()
	if err != nil {
		return at
	}
	began := time.Now()
	ctx, cancel := context.WithTimeout(ctx, lease.Patience(t.contact(h.run.To).length()))
	defer cancel()
	t.hurry(h.run.To)
	_ = t.await(ctx, func() (bool, error) { return t.contact(h.run.To).called.After(began), nil })
	from, to := t.contact(h.run.From), t.contact(h.run.To)
	if to.reply == nil || !to.called.After(began) || to.reply.Report.GrantSeconds > 0 || to.reply.Report.PeerRefused || from.granted.After(to.called) {
		return at
	}
	if at = to.called.Add(wire.Duration(to.reply.Report.GrantSeconds)); from.granted.After(at) {
		at = from.granted
	}
	if from.known == nil {
		from = to
	}
	return at.Add(-lease.Margin(from.length()))
}
