// Package takeover is what promoting a PostgreSQL replica takes, whoever gives the order:
// fence the old primary if it answers, let the replica catch up, and prove a commit.
package takeover

import (
	"context"
	"errors"
	"fmt"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/pg"
)

// Promoter is how a replica is told to become the primary.
type Promoter interface {
	// Promote returns once the server has left recovery. It is safe to repeat.
	Promote(ctx context.Context, site string, server *pg.Session) error
	// Inspect adds to plan whatever is in the way of that.
	Inspect(ctx context.Context, move actions.Move, server *pg.Session, plan *actions.Plan) error
}

// New returns the step for the sites' postgres URLs.
func New(sites []actions.Site, promoter Promoter) (actions.Step, []actions.Problem) {
	s := step{promoter: promoter, servers: map[string]*pg.Server{}}
	var problems []actions.Problem
	owners := map[string]string{}
	for _, site := range sites {
		server, err := pg.New(site.Postgres)
		switch {
		case site.Postgres == "":
			err = errors.New("missing; promoting a replica needs the URL of each site's server")
		case err == nil && owners[server.Address()] != "":
			err = fmt.Errorf("is the same server as that of %s; name this site's own", owners[server.Address()])
		}
		if err != nil {
			problems = append(problems, actions.Problem{Site: site.Name, Key: "postgres", Text: err.Error()})
			continue
		}
		s.servers[site.Name], owners[server.Address()] = server, site.Name
	}
	return s, problems
}

type step struct {
	promoter Promoter
	servers  map[string]*pg.Server
}

func (step) Traits() actions.Traits {
	return actions.Traits{Role: actions.Promote, Timeout: 5 * time.Minute}
}

// Server returns a site's server. Sampling through it lets the step take over the deciding round's connection.
func (s step) Server(site string) *pg.Server { return s.servers[site] }

// open connects to a site's server and reads its state.
func (s step) open(ctx context.Context, site string) (*pg.Session, pg.State, error) {
	session, err := s.servers[site].Open(ctx)
	if err != nil {
		return nil, pg.State{}, fmt.Errorf("the database at %s: %w", site, err)
	}
	state, err := session.State(ctx)
	if err != nil {
		session.Close()
		return nil, state, fmt.Errorf("the database at %s: %w", site, err)
	}
	return session, state, nil
}

func (s step) Apply(ctx context.Context, move actions.Move) error {
	target, state, err := s.open(ctx, move.To)
	if err != nil {
		return err
	}
	defer target.Close()
	switch {
	case state.Replica:
		err = s.takeOver(ctx, move, target, state)
	case move.Evidence.Fence && !move.Crossed && !move.Run.Fenced():
		// Someone else has promoted it. The old primary must still stop.
		_, err = s.fence(ctx, move)
	}
	if err != nil {
		return err
	}
	return admitWrites(ctx, move, target)
}

func (s step) takeOver(ctx context.Context, move actions.Move, target *pg.Session, state pg.State) error {
	switch {
	case state.Unpromotable != "":
		return actions.Permanent(fmt.Errorf("the database at %s cannot take over: %s", move.To, state.Unpromotable))
	case move.Run.Drained == actions.Done && move.Run.Fenced():
	case move.Run.Fenced():
		if err := confirmSilence(ctx, target, state); err != nil {
			return err
		}
	case move.Evidence.Fence:
		if err := s.drain(ctx, move, target); err != nil {
			return err
		}
	case state.Receiver.Hears() && !move.Evidence.Unfenced:
		return errors.New("the standby hears the primary, which is not fenced")
	}
	if err := move.Cross(); err != nil {
		return err
	}
	return s.promoter.Promote(ctx, move.To, target)
}

// confirmSilence catches a Fence step that stopped the wrong machines, if the primary is busy enough to show it.
func confirmSilence(ctx context.Context, target *pg.Session, state pg.State) error {
	const listen = time.Second
	if !state.Receiver.Hears() || state.Receiver.Hidden || state.Receiver.Silence > listen {
		return nil
	}
	select {
	case <-time.After(listen):
	case <-ctx.Done():
	}
	state, err := target.State(ctx)
	if err == nil && state.Receiver.Running && state.Receiver.Silence < listen/2 {
		err = actions.Permanent(errors.New("the standby still hears the primary after the fence, which must have stopped something else; stop the primary"))
	}
	return err
}

// Drain implements actions.Drainer.
func (s step) Drain(ctx context.Context, move actions.Move) error {
	target, _, err := s.open(ctx, move.To)
	if err != nil {
		return err
	}
	defer target.Close()
	return s.drain(ctx, move, target)
}

func (s step) drain(ctx context.Context, move actions.Move, target *pg.Session) error {
	position, err := s.fence(ctx, move)
	if err != nil || move.Evidence.Lossy {
		return err
	}
	return catchUp(ctx, move, target, position)
}

// plannedPause is how long a switchover keeps writes waiting for the standby before it gives up.
const plannedPause = 10 * time.Second

func catchUp(ctx context.Context, move actions.Move, target *pg.Session, position uint64) error {
	if move.Run.Kind != actions.Switchover {
		return target.CatchUp(ctx, position)
	}
	ctx, cancel := context.WithTimeout(ctx, plannedPause)
	defer cancel()
	if err := target.CatchUp(ctx, position); err != nil {
		return actions.Permanent(err)
	}
	return nil
}

func (s step) fence(ctx context.Context, move actions.Move) (uint64, error) {
	source, _, err := s.open(ctx, move.From)
	if err != nil {
		return 0, fmt.Errorf("cannot fence: %w", err)
	}
	defer source.Close()
	position, err := source.Fence(ctx)
	if err != nil {
		return 0, fmt.Errorf("cannot fence the database at %s: %w", move.From, err)
	}
	move.Note(actions.Note{Text: "fenced the old primary at " + move.From})
	return position, nil
}

// admitWrites removes what would keep a promoted server from committing.
func admitWrites(ctx context.Context, move actions.Move, target *pg.Session) error {
	lifted, err := target.Unfence(ctx)
	if err != nil {
		return err
	}
	if lifted {
		move.Note(actions.Note{Text: "lifted our earlier fence from " + move.To})
	}
	state, err := target.State(ctx)
	if err != nil || state.SyncNames == "" {
		return err
	}
	if ok, err := target.CanCommit(ctx); ok || err != nil {
		return err
	}
	// Noted first: after the change, the old value would be lost to a crash.
	move.Note(actions.Note{Warning: true, Text: fmt.Sprintf(
		"no standby satisfies synchronous_standby_names = '%s' at %s, so it is dropped; set it again once a standby is back", state.SyncNames, move.To)})
	return target.DropSyncNames(ctx)
}

func (s step) Verify(ctx context.Context, move actions.Move) (string, error) {
	target, state, err := s.open(ctx, move.To)
	if err != nil {
		return "", err
	}
	defer target.Close()
	if state.Replica || state.ReadOnly {
		return "", fmt.Errorf("the database at %s is still read-only", move.To)
	}
	ok, err := target.CanCommit(ctx)
	if err == nil && !ok {
		err = errors.New("it waits for a synchronous standby")
	}
	if err != nil {
		return "", fmt.Errorf("a commit at %s failed: %w", move.To, err)
	}
	return fmt.Sprintf("%s is the primary, on timeline %d, and has committed a write", move.To, state.Timeline), nil
}

// Undo gives the old primary its writes back.
func (s step) Undo(ctx context.Context, move actions.Move) error {
	if move.Crossed {
		// A server that is about to be promoted stops its receiver first.
		if target := s.servers[move.To].Sample(ctx); !target.Replica || !target.Receiver.Hears() {
			return fmt.Errorf("the promotion of %s may be under way", move.To)
		}
	}
	source, _, err := s.open(ctx, move.From)
	if err != nil {
		return err
	}
	defer source.Close()
	lifted, err := source.Unfence(ctx)
	if lifted && err == nil {
		move.Note(actions.Note{Text: "lifted the fence from " + move.From})
	}
	return err
}
