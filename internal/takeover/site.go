package takeover

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/pg"
	"failover-monitor/internal/remote"
)

// Site is one site's database: a server or, under a Manager, whichever member leads.
type Site struct {
	name     string
	server   *pg.Server
	manager  Manager
	operator Operator
	other    *Site

	// host is set for a server that cannot be fenced at all.
	host Host

	// neighbours holds a *pg.Server for each other address that the site's servers have led to.
	neighbours sync.Map
	// relayed is true while the server is known to stream from a replica, and lost while its last sample failed.
	relayed, lost atomic.Bool
	// obeys is true if its operator's cluster answered the last sample.
	obeys atomic.Bool
}

// Sample reads the database, all within the deadline of ctx.
func (s *Site) Sample(ctx context.Context) decide.Database {
	session, state, err := s.read(ctx)
	if s.lost.Store(err != nil); err != nil {
		return unread(err)
	}
	session.Close()
	state.Receiver = s.link(ctx, state)
	return state.Database
}

// unread is the sample of a site that could not be read.
func unread(err error) decide.Database {
	if halted, ok := errors.AsType[haltedError](err); ok {
		return halted.Database
	}
	db := pg.Unreached(err)
	db.Answered = db.Answered || errors.Is(err, errMembersRun)
	return db
}

// bySQL reports whether we change the server's settings ourselves.
func (s *Site) bySQL() bool { return s.host == nil && s.operator == nil }

// Warm makes a Sample that follows at once quicker.
func (s *Site) Warm(ctx context.Context) { s.server.Warm(ctx) }

func (s *Site) read(ctx context.Context) (*pg.Session, pg.State, error) {
	if s.host != nil {
		return s.readHosted(ctx)
	}
	if s.manager != nil {
		return s.readLeader(ctx)
	}
	if s.operator != nil {
		o := s.readOperated(ctx)
		return o.session, o.state, o.err
	}
	return s.server.Read(ctx)
}

// open is read within a share of the time left in ctx.
func (s *Site) open(ctx context.Context) (*pg.Session, pg.State, error) {
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	session, state, err := s.read(ctx)
	if err != nil {
		return nil, state, fmt.Errorf("the database at %s: %w", s.name, err)
	}
	return session, state, nil
}

// neighbour reads another server of the cluster, with this site's role.
func (s *Site) neighbour(ctx context.Context, host string, port int) (*pg.Session, pg.State, error) {
	server, err := s.server.At(host, port)
	if err != nil {
		return nil, pg.State{}, err
	}
	kept, _ := s.neighbours.LoadOrStore(server.Address(), server)
	server, _ = kept.(*pg.Server)
	return server.Read(ctx)
}

// fence fences the server that is the primary now. It returns its state from before, and the position that covers its commits.
// Under an operator neither is known.
func (s *Site) fence(ctx context.Context) (pg.State, uint64, error) {
	if s.operator != nil {
		return pg.State{}, 0, s.shutDown(ctx)
	}
	session, state, err := s.open(ctx)
	if err != nil {
		return state, 0, fmt.Errorf("cannot fence: %w", err)
	}
	defer session.Close()
	if state.Replica {
		return state, 0, fmt.Errorf("cannot fence the database at %s: it is a replica", s.name)
	}
	if s.host != nil {
		return state, state.Position, fmt.Errorf("cannot fence the database at %s: %w", s.name, unfenced(state.Unfenceable))
	}
	position, err := session.Fence(ctx)
	if err != nil {
		err = fmt.Errorf("cannot fence the database at %s: %w", s.name, err)
	}
	return state, position, err
}

// Fence stops the site's writes for good.
func (s *Site) Fence(ctx context.Context) error {
	_, _, err := s.fence(ctx)
	if err == nil || (errors.Is(err, pg.ErrLeaks) && s.manager != nil) {
		err = nil
		s.settle(ctx, func(notes ...actions.Note) {
			if notes[0].Warning {
				err = errors.New(notes[0].Text)
			}
		})
	}
	return err
}

// Unfence lifts whatever there is of our fence, and reports whether there was any.
func (s *Site) Unfence(ctx context.Context) (bool, error) {
	if s.operator != nil {
		return s.startUp(ctx)
	}
	session, _, err := s.open(ctx)
	if err != nil {
		return false, err
	}
	defer session.Close()
	if s.host != nil {
		return false, nil
	}
	lifted, err := session.Unfence(ctx)
	if err != nil || s.manager == nil {
		return lifted, err
	}
	restored, err := s.manager.Restore(ctx, s.name)
	return lifted || restored, err
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
