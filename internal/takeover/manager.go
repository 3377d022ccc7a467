package takeover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/pg"
)

// Manager runs several servers at each site, and would make another the primary if we stopped only one.
type Manager interface {
	// Members describes a site's cluster.
	Members(ctx context.Context, site string) (Members, error)
	// Demote keeps every member from being a primary, and Restore takes that back if it is our doing.
	Demote(ctx context.Context, site string) error
	Restore(ctx context.Context, site string) (bool, error)
	// Synchronous reports whether the manager sets synchronous_standby_names.
	Synchronous(ctx context.Context, site string) (bool, error)
}

// Members is a manager's account of a site.
type Members struct {
	// Leader is a member's name, or empty if none leads. Host and Port are its server's.
	Leader, Host string
	Port         int
	// Primary is true if the leader is meant to take writes, and Running if any member's server runs.
	Primary, Running bool
	// Paused is true if the manager carries out no order.
	Paused bool
}

// errMembersRun is in the error of a site whose leader cannot be read, although it is alive.
var errMembersRun = errors.New("its cluster has a member that runs")

type reading struct {
	session *pg.Session
	state   pg.State
	err     error
}

// leads reports whether the server that was read may be the leader. A replica gives its member's name upstream.
func (r reading) leads(members Members) bool {
	return r.err == nil && (!r.state.Replica || (!members.Primary && cmp.Or(r.state.Member, members.Leader) == members.Leader) || r.state.Member == members.Leader)
}

func (r reading) close() {
	if r.err == nil {
		r.session.Close()
	}
}

// readLeader reads the configured server or, if that is not the leader, the member that is.
func (s *Site) readLeader(ctx context.Context) (*pg.Session, pg.State, error) {
	deadline, _ := ctx.Deadline()
	impatient := time.After(time.Until(deadline) / 2)
	configured := make(chan reading, 1)
	go func() {
		var r reading
		r.session, r.state, r.err = s.server.Read(ctx)
		configured <- r
	}()
	members, silent := s.manager.Members(ctx, s.name)

	r, pending := reading{err: errors.New("timed out")}, true
	select {
	case r = <-configured:
		pending = false
	case <-impatient:
	}
	var astray error
	if members.Leader != "" && !r.leads(members) {
		var leader reading
		if leader.session, leader.state, astray = s.neighbour(ctx, members.Host, members.Port); astray == nil {
			if r.close(); pending {
				go func() { (<-configured).close() }()
			}
			r, pending = leader, false
		}
	}
	if pending {
		r = <-configured
	}
	var trouble string
	switch {
	case r.err != nil && members.Running:
		return nil, r.state, fmt.Errorf("%w, and %w", r.err, errMembersRun)
	case r.err != nil:
		return nil, r.state, r.err
	case silent != nil:
		trouble = silent.Error()
	case members.Leader == "":
		trouble = "its cluster has no leader"
	case astray != nil && !r.leads(members):
		trouble = fmt.Sprintf("the postgres URL does not reach the leader %s, and its own address %s:%d fails: %s", members.Leader, members.Host, members.Port, astray)
	}
	if trouble != "" {
		r.state.Unfenceable = trouble
	} else if members.Paused {
		trouble = "its cluster is paused, and would promote nothing"
	}
	r.state.Unpromotable = cmp.Or(r.state.Unpromotable, trouble)
	return r.session, r.state, nil
}

// demote extends the fence from the leader to its cluster.
func (s *Site) demote(ctx context.Context, note func(...actions.Note)) bool {
	if s.manager == nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, plannedPause/2)
	defer cancel()
	err := s.manager.Demote(ctx, s.name)
	for err != nil && sleep(ctx, watchEvery) {
		if s.manager.Demote(ctx, s.name) == nil {
			err = nil
		}
	}
	if err != nil {
		note(actions.Note{Warning: true, Text: fmt.Sprintf("only the leader at %s is fenced, and another member could become writable; make it a standby cluster by hand: %s", s.name, err)})
	} else {
		note(actions.Note{Text: "made " + s.name + " a standby cluster, so that no member can take writes"})
	}
	return err == nil
}

// demotionTime is how long a manager gets to restart its leader as a replica.
const demotionTime = 15 * time.Second

// release lifts the SQL fence from a leader once it has been demoted, because the fence locks its manager out too.
func (s *Site) release(ctx context.Context, note func(...actions.Note)) {
	if s.manager == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, demotionTime)
	defer cancel()
	for {
		asking, done := context.WithTimeout(ctx, 3*glanceTimeout)
		members, err := s.manager.Members(asking, s.name)
		if done(); err != nil || members.Primary || members.Paused {
			break
		}
		if session, state, err := s.open(ctx); err == nil {
			if state.Replica {
				_, err = session.Unfence(ctx)
			}
			if session.Close(); state.Replica && err == nil {
				return
			}
		}
		if !sleep(ctx, watchEvery/5) {
			break
		}
	}
	note(actions.Note{Warning: true, Text: "the old leader at " + s.name + " keeps its fence; once it is a replica, lift that as runbooks/fence.md shows"})
}

// settle is demote and release together, for a site that is fenced with no promotion to wait for.
func (s *Site) settle(ctx context.Context, note func(...actions.Note)) {
	if s.demote(ctx, note) {
		s.release(ctx, note)
	}
}
