package leases

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/lease"
	"failover-monitor/internal/monitor/seat"
	"failover-monitor/internal/monitor/snapshot"
)

// assumedLength sets the pace until a guard has said how long its lease is.
const assumedLength = 5 * time.Second

// tenure is the granting of one process, while it leads without a break. It works outside the turns.
type tenure struct {
	snapshot.Host
	store *breaker.Breaker
	term  int64
	prove func(context.Context) error
	stop  func()
	began time.Time

	// talk is held for every use of the rule, and through a write. A turn never takes it.
	talk sync.Mutex
	rule *lease.Monitor
	doc  stored
	// drained is the epoch of the last term that was made after a drain.
	drained atomic.Uint64

	// mu is held only for moments. changed is closed when a guard has been called.
	mu      sync.Mutex
	guards  map[string]*contact
	changed chan struct{}
}

// contact is what is known of one guard.
type contact struct {
	early chan struct{}
	// reply and err are the result of the last call, which began at called and ended at ended.
	reply         *wire.Reply
	err           error
	called, ended time.Time
	// known is the last reply that showed it to be the site's guard.
	known *wire.Reply
	// granted is when our last grant to it runs out.
	granted time.Time
}

func (c contact) length() time.Duration {
	if c.known == nil {
		return assumedLength
	}
	return min(max(c.known.Message.Ask.Length, lease.Shortest), lease.Longest)
}

// The monotonic clock stops while the machine is suspended, which can only lengthen a wait.
func (t *tenure) now() lease.Time            { return time.Since(t.began) }
func (t *tenure) at(on lease.Time) time.Time { return t.began.Add(on) }

func (t *tenure) contact(site string) contact {
	t.mu.Lock()
	defer t.mu.Unlock()
	return *t.guards[site]
}

func (t *tenure) hurry(site string) {
	select {
	case t.guards[site].early <- struct{}{}:
	default:
	}
}

func (t *tenure) renew(ctx context.Context, site string) {
	for failing := false; ctx.Err() == nil; {
		err := t.cycle(ctx, site)
		if errors.Is(err, errUnknown) && t.Latest().Tally.Rounds == 0 {
			err = nil
		}
		if err != nil && !failing && ctx.Err() == nil {
			t.Log.Warn("cannot exchange with a guard", "site", site, "error", err)
		}
		failing = err != nil
		select {
		case <-t.guards[site].early:
		case <-time.After(lease.Renewal(t.contact(site).length())):
		case <-ctx.Done():
		}
	}
}

// cycle fetches a guard's challenge, and then grants it or brings it up to date.
func (t *tenure) cycle(ctx context.Context, site string) error {
	reply, err := t.exchange(ctx, site, false)
	if err == nil {
		err = t.settle()
	}
	if err != nil {
		return err
	}
	t.talk.Lock()
	term, waits := t.rule.Term(), t.rule.Waits(t.now())
	t.talk.Unlock()
	if term.Epoch == 0 || (reply.Message.Term == term && (term.Holder != site || waits)) {
		return nil
	}
	// The term may be older than the latch, as when etcd comes back after a failover without it.
	if s := t.Latest(); s.Moved() && term.Holder != s.Active() {
		return nil
	}
	if t.prove != nil {
		proving, cancel := context.WithTimeout(ctx, lease.Patience(t.contact(site).length()))
		defer cancel()
		if err := t.prove(proving); err != nil {
			return err
		}
	}
	_, err = t.exchange(ctx, site, true)
	return err
}

func (t *tenure) exchange(ctx context.Context, site string, grant bool) (wire.Reply, error) {
	s, before, called := t.Latest(), t.contact(site), time.Now()
	guard := s.Estate.Sites[site].Guard
	if guard == nil {
		return wire.Reply{}, errors.New("it is no longer configured")
	}
	// One that is not known to be ours is told nothing: a term could stop another estate's primary.
	request := wire.Request{To: site}
	if known := before.known; known != nil {
		request.Cluster, request.Message = known.Report.Cluster, t.say(site, known.Message.Ask.Life, grant)
		request.Message.Observe, request.Drained = s.Estate.Observes(), request.Message.Term.Epoch == t.drained.Load()
	}
	ctx, cancel := context.WithTimeout(ctx, lease.Patience(before.length()))
	defer cancel()
	reply, err := guard.Call(ctx, request)
	foreign := errors.Is(err, wire.ErrStranger)
	if err == nil {
		err = t.recognise(ctx, s, site, reply)
		foreign = err != nil
	}
	var unstored error
	if err == nil {
		unstored = t.hear(reply.Message)
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.guards[site]
	if c.reply, c.err, c.called, c.ended = nil, err, called, time.Now(); err == nil {
		c.reply, c.known = &reply, &reply
	} else if foreign {
		c.known = nil
	}
	close(t.changed)
	t.changed = make(chan struct{})
	return reply, cmp.Or(err, unstored)
}

func (t *tenure) say(site string, life uint64, grant bool) lease.Message {
	t.talk.Lock()
	defer t.talk.Unlock()
	if !grant {
		return t.rule.Say("", life)
	}
	m := t.rule.Say(site, life)
	if m.Grant != (lease.Challenge{}) {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.guards[site].granted = t.at(t.rule.Out())
	}
	return m
}

// recognise fails unless a guard has the site's cluster or, while that database is down, shows another sign of being ours.
func (t *tenure) recognise(ctx context.Context, s snapshot.Snapshot, site string, reply wire.Reply) error {
	db := s.Last.Round.Standby.Database
	if s.Last.Round.Active.Name == site {
		db = s.Last.Round.Active.Database
	}
	known, theirs := t.contact(site).known, reply.Report.Cluster
	if !s.Looping && known == nil { // A command that acts without the daemon has no rounds.
		db = s.Estate.Sites[site].Database.Sample(ctx)
	}
	t.talk.Lock()
	defer t.talk.Unlock()
	switch term := t.rule.Term(); {
	case reply.Message.From != site:
	case db.Reached && theirs == db.Cluster:
		return nil
	case db.Reached:
		return fmt.Errorf("it has the PostgreSQL cluster %q, and the site's database is %s", theirs, db.Cluster)
	case term.Epoch != 0 && reply.Message.Term == term, theirs != "" && theirs == t.doc.Cluster, known != nil:
		return nil
	// An old primary that its guard keeps stopped has the cluster of the new one.
	case theirs != "" && (theirs == s.Last.Round.Active.Database.Cluster || theirs == s.Last.Round.Standby.Database.Cluster):
		return nil
	}
	return errUnknown
}

var errUnknown = errors.New("it is not yet known to be that of the site's database")

func (t *tenure) hear(m lease.Message) (err error) {
	t.talk.Lock()
	defer t.talk.Unlock()
	released := t.rule.Released()
	if due, write := t.rule.Due(m, t.now()); write {
		err = t.keep(due, "", nil)
	}
	if t.rule.Hear(m, t.now()); t.rule.Released() && !released {
		holder := t.rule.Term().Holder
		t.mu.Lock()
		defer t.mu.Unlock()
		for site, guard := range t.guards {
			if site != holder && time.Now().Before(guard.granted) {
				guard.granted = time.Now()
			} else if site == holder {
				t.hurry(site)
			}
		}
	}
	return err
}

// keep is called with talk held. It stores a record, for a run if one is named, unless a last look at the state says no.
func (t *tenure) keep(r lease.Record, run string, still func(snapshot.Snapshot) bool) (err error) {
	doc, wanted := t.doc, true
	if doc.Record = r; r.Term != t.doc.Term {
		doc.Run = run
	}
	t.Turn(func(s snapshot.Snapshot) {
		doc.Cluster = cmp.Or(s.Last.Round.Active.Database.Cluster, s.Last.Round.Standby.Database.Cluster, doc.Cluster)
		if wanted = still == nil || still(s); s.Seat.Term != t.term {
			err = seat.ErrDeposed
		} else if wanted {
			err = breaker.Save(t.store, document, doc)
		}
	})
	if err != nil {
		t.rule.Fail()
	}
	if err != nil || !wanted {
		return err
	}
	first, moved := t.doc.Epoch == 0, r.Term != t.doc.Term
	t.doc = doc
	if t.rule.Keep(r, t.now()); moved {
		t.Log.Warn("the lease goes to a site", "site", r.Holder, "epoch", r.Epoch, "run", run)
		t.mu.Lock()
		defer t.mu.Unlock()
		for site, guard := range t.guards {
			if t.hurry(site); first {
				guard.granted = t.at(t.rule.Out())
			}
		}
	}
	return nil
}

// next is called with talk held, and returns the record that gives a site the lease.
func (t *tenure) next(to string) lease.Record {
	var seen lease.Term
	var length time.Duration
	for site := range t.guards {
		if c := t.contact(site); c.known != nil {
			if length = max(length, c.length()); c.known.Message.Term.After(seen) {
				seen = c.known.Message.Term
			}
		}
	}
	return t.rule.Hand(to, seen, length, epoch())
}

// epoch is the least for a new term.
func epoch() uint64 { return uint64(time.Now().UnixMilli()) }
