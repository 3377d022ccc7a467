package cluster

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"failover-monitor/breaker"
)

// ErrNotLeader means that a change was refused because this member does not lead, or cannot show that it does.
var ErrNotLeader = errors.New("this member does not lead the cluster")

// ErrAlarm is in the error of a read that succeeded, of an etcd that takes no write.
var ErrAlarm = errors.New("etcd takes no writes")

// alarmsEvery is how often a member that has had no error asks for etcd's alarms. It may have nothing to write until it matters.
const alarmsEvery = 30 * time.Second

// Part is how a process takes part.
type Part int

const (
	// Daemon publishes its verdict and, if it is a voter, may lead.
	Daemon Part = iota
	// Guest is a command that may change things. It leads only when no daemon does.
	Guest
	// Reader only reads.
	Reader
)

// Config describes one process in a cluster.
type Config struct {
	Member  string
	Voters  []string
	Lease   time.Duration
	Version string
	Part    Part
	// Local and LatchPath are this member's own files, which stand in until etcd has been read once.
	Local     breaker.Disk
	LatchPath string
}

// Node is one process's connection to the cluster. It keeps a copy of the service's keys, so that reading never waits.
type Node struct {
	Config
	backend Backend
	woken   chan struct{}
	// syncing admits one read of etcd at a time. It is a channel so that waiting can be given up.
	syncing chan struct{}

	mu      sync.Mutex
	lease   int64
	spoiled bool // a write's outcome is unknown, so the lease must go before we lead again
	entries map[string]Entry
	// floor is the revision of our last write. A snapshot from before it is useless.
	floor    int64
	err      error
	lastSync time.Time
	// alarmsAsked is when etcd was last found without an alarm, or zero after a write that failed.
	alarmsAsked time.Time
	updated     chan struct{} // closed and replaced after each read
	roster      roster
}

// New returns a node that has not yet read etcd.
func New(backend Backend, config Config) *Node {
	return &Node{
		Config: config, backend: backend, err: errors.New("etcd has not answered yet"),
		woken: make(chan struct{}, 1), syncing: make(chan struct{}, 1), updated: make(chan struct{}), roster: roster{heard: map[string]heard{}},
	}
}

// limit bounds a call so that a lease outlives one that fails.
func (n *Node) limit(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, min(n.Lease/3, 3*time.Second))
}

func (n *Node) wake() {
	select {
	case n.woken <- struct{}{}:
	default:
	}
}

// Run takes part until ctx ends, and then gives up its lease. It calls changed after every
// read of etcd, or failure to. If changed hangs, the lease lapses and another member leads.
func (n *Node) Run(ctx context.Context, changed func(), serve Handler) {
	var work sync.WaitGroup
	work.Go(func() { n.backend.Notify(ctx, n.wake) })
	var renewed time.Time
	for ctx.Err() == nil {
		err := n.keepLease(ctx, &renewed)
		if err == nil {
			err = n.Sync(ctx)
		} else {
			n.fail(err)
		}
		changed()
		if err == nil {
			n.publish(ctx)
			n.campaign(ctx)
			n.answer(ctx, &work, serve)
		}
		select {
		case <-ctx.Done():
		case <-n.woken:
		case <-time.After(n.Lease / 5):
		}
	}
	work.Wait()
	leaving, cancel := n.limit(context.Background())
	defer cancel()
	if lease := n.currentLease(); lease != 0 {
		_ = n.backend.Revoke(leaving, lease) // Otherwise it lapses.
	}
}

func (n *Node) currentLease() int64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.lease
}

func (n *Node) keepLease(ctx context.Context, renewed *time.Time) (err error) {
	n.mu.Lock()
	lease, spoiled, failing := n.lease, n.spoiled, n.err != nil
	n.mu.Unlock()
	if lease != 0 && !spoiled && !failing && time.Since(*renewed) < n.Lease/6 {
		return nil
	}
	ctx, cancel := n.limit(ctx)
	defer cancel()
	*renewed = time.Now()
	alive := false
	if spoiled {
		err = n.backend.Revoke(ctx, lease)
	} else if lease != 0 {
		alive, err = n.backend.Renew(ctx, lease)
	}
	if alive || err != nil {
		return err
	}
	if lease, err = n.backend.Grant(ctx, n.Lease); err != nil {
		return err
	}
	// This may be another etcd, or a restored one, whose revisions mean something else.
	n.mu.Lock()
	defer n.mu.Unlock()
	n.lease, n.spoiled, n.floor, n.err = lease, false, 0, errors.New("joining")
	return nil
}

func (n *Node) fail(err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.err = err
}

// Sync reads etcd. When it returns nil, the node's copy holds every change made before the call.
func (n *Node) Sync(ctx context.Context) error {
	limited, cancel := n.limit(ctx)
	defer cancel()
	select {
	case n.syncing <- struct{}{}:
		defer func() { <-n.syncing }()
	case <-limited.Done():
		return errors.New("no answer from etcd")
	}
	for {
		start, known := time.Now(), map[string]Entry(nil)
		n.mu.Lock()
		if n.err == nil {
			known = n.entries
		}
		ask := n.err != nil || start.Sub(n.alarmsAsked) >= alarmsEvery
		n.mu.Unlock()
		entries, revision, err := n.backend.Snapshot(limited, known)
		if err != nil && ctx.Err() != nil {
			return err // The caller has gone, which says nothing about etcd.
		}
		if err == nil && ask {
			err = n.alarms(limited)
		}
		if n.accept(start, entries, revision, err) {
			return err
		}
	}
}

// alarms returns an error if one is raised. A role that may not ask learns of it from its next write.
func (n *Node) alarms(ctx context.Context) error {
	if names, _ := n.backend.Alarms(ctx); len(names) > 0 {
		return fmt.Errorf("%w, because it has the alarm %s; see runbooks/cluster.md", ErrAlarm, strings.Join(names, " and "))
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.alarmsAsked = time.Now()
	return nil
}

func (n *Node) accept(start time.Time, entries map[string]Entry, revision int64, err error) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if err == nil && revision < n.floor {
		n.floor = 0 // The next read begins after that write.
		return false
	}
	if n.err = err; err == nil || errors.Is(err, ErrAlarm) {
		n.roster.update(entries, n.lastSync)
		n.entries, n.lastSync = entries, start
	}
	close(n.updated)
	n.updated = make(chan struct{})
	return true
}

// term is the revision of the leader key while it is ours, and otherwise zero.
func (n *Node) term() int64 {
	if leader := n.entries[leaderKey]; n.err == nil && !n.spoiled && n.lease != 0 && leader.Lease == n.lease {
		return leader.Revision
	}
	return 0
}

// Term is not zero while this member leads, as far as it knows. It differs for each time that it has come to lead.
func (n *Node) Term() int64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.term()
}

// campaign takes the leader key if it is free. A member that differs from the majority leaves it to them.
func (n *Node) campaign(ctx context.Context) {
	view, name := n.View(), n.Member
	me, present := view.Member(n.Member)
	if n.Part == Guest {
		name += " (command line)"
	} else if !present || !me.Self || !me.Voter || view.Majority() != "" {
		return
	}
	if view.Leader != "" {
		return
	}
	if ok, _ := n.put(ctx, map[string]int64{leaderKey: 0}, Write{leaderKey, []byte(name), n.currentLease()}); ok {
		n.wake()
	}
}

// Prove shows that this member still leads in term, with a whole lease ahead of it.
func (n *Node) Prove(ctx context.Context, term int64) error {
	ctx, cancel := n.limit(ctx)
	defer cancel()
	ok, err := n.backend.Renew(ctx, n.currentLease())
	if ok {
		ok, _, err = n.backend.Commit(ctx, map[string]int64{leaderKey: term})
	}
	if !ok || term == 0 {
		n.wake()
		return errors.Join(ErrNotLeader, err)
	}
	return nil
}

// Transfer moves the leader key onto another voter's lease, in one step.
func (n *Node) Transfer(ctx context.Context, to string) error {
	member, present := n.View().Member(to)
	switch {
	case !slices.Contains(n.Voters, to):
		return fmt.Errorf("%s is not a voter; the voters are %v", to, n.Voters)
	case !present:
		return fmt.Errorf("%s is not in touch with etcd", to)
	}
	return n.write(ctx, Write{leaderKey, []byte(to), member.lease})
}

// write commits only if this member still leads, and keeps the node's copy in step.
func (n *Node) write(ctx context.Context, writes ...Write) error {
	term := n.Term()
	if term == 0 {
		return ErrNotLeader
	}
	ctx, cancel := n.limit(ctx)
	defer cancel()
	ok, revision, err := n.backend.Commit(ctx, map[string]int64{leaderKey: term}, writes...)
	n.mu.Lock()
	defer n.mu.Unlock()
	defer n.wake()
	if !ok {
		// If it timed out it may yet land, even after our next write, unless this term ends.
		n.spoiled = n.spoiled || err != nil
		n.err = errors.Join(ErrNotLeader, err)
		return n.err
	}
	n.entries, n.floor = maps.Clone(n.entries), revision
	for _, w := range writes {
		if n.entries[w.Key] = (Entry{w.Value, revision, w.Lease}); w.Value == nil {
			delete(n.entries, w.Key)
		}
	}
	return nil
}
