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

// Promoter is how a replica is told to become the primary. One that runs several servers at a site is also a Manager or an Operator.
type Promoter interface {
	// Promote returns once the server has left recovery. It is safe to repeat.
	Promote(ctx context.Context, site string, server *pg.Session) error
	// Withdrawn reports whether an order to a server that is still a replica is certain not to be carried out.
	Withdrawn(ctx context.Context, site string, order actions.Order, state pg.State) (bool, error)
	// Inspect adds to plan whatever is in the way of a promotion.
	Inspect(ctx context.Context, move actions.Move, server *pg.Session, plan *actions.Plan) error
}

// New returns the step for the sites' postgres URLs.
func New(sites []actions.Site, promoter Promoter) (actions.Step, []actions.Problem) {
	s := step{promoter: promoter, sites: map[string]*Site{}}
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
		built := &Site{name: site.Name, server: server}
		built.manager, _ = promoter.(Manager)
		built.operator, _ = promoter.(Operator)
		for _, other := range s.sites {
			built.other, other.other = other, built
		}
		s.sites[site.Name], owners[server.Address()] = built, site.Name
	}
	return s, problems
}

type step struct {
	promoter Promoter
	sites    map[string]*Site
}

func (step) Traits() actions.Traits {
	return actions.Traits{Role: actions.Promote, Timeout: 5 * time.Minute}
}

// Site returns a site's database. Sampling through it lets the step take over the deciding round's connection.
func (s step) Site(name string) *Site { return s.sites[name] }

func (s step) Apply(ctx context.Context, move actions.Move) error {
	target, state, err := s.sites[move.To].open(ctx)
	if err != nil {
		return err
	}
	defer target.Close()
	asked, err := s.asked(ctx, move, state)
	switch {
	case err != nil:
	case asked:
		err = s.seeThrough(ctx, move, target, state)
	case move.Evidence.Unseen:
		err = fmt.Errorf("the database at %s has not been sampled, so what it lacks is not known", move.To)
	case state.Replica:
		err = s.takeOver(ctx, move, target, state)
	default:
		err = s.adopt(ctx, move)
	}
	if err == nil && s.sites[move.To].operator == nil {
		err = s.admitWrites(ctx, move, target)
	}
	if err == nil && fenced(move) {
		s.sites[move.From].release(ctx, move.Note)
	}
	return err
}

// fenced reports whether the run may have fenced the old primary by SQL, and has not cut it off since. A switchover powers nothing off.
func fenced(move actions.Move) bool {
	fencing, cut := move.Evidence.Fence, false
	for _, record := range move.Run.Steps {
		fencing = fencing || (record.Name == move.Step && record.Fencing)
		cut = cut || (record.Role == actions.Fence && record.Crossed)
	}
	return fencing && (!cut || !move.Run.Fenced())
}

// takeOver asks for the promotion, once nothing more can be lost by it.
func (s step) takeOver(ctx context.Context, move actions.Move, target *pg.Session, state pg.State) (err error) {
	if err := s.remember(ctx, move); err != nil {
		return err
	}
	order := actions.Order{Holder: state.Started}
	switch e := move.Evidence; {
	case state.Unpromotable != "":
		// An automatic run waits at its gate for that to pass.
		return &actions.Failure{Err: fmt.Errorf("the database at %s cannot take over: %s", move.To, state.Unpromotable), Permanent: move.Run.Kind != actions.Automatic}
	case move.Run.Drained == actions.Done && move.Run.Fenced():
		order.Drained = true
	case move.Run.Fenced():
		err = s.confirmSilence(ctx, move, state)
	case e.Fence:
		// A failover goes on as from a lost primary, if the gate finds that loss small enough.
		if order.Drained, err = !e.Lossy, s.drain(ctx, move, target, state); errors.Is(err, errUnproven) && move.Run.Kind != actions.Switchover {
			move.Note(lossy("%s", err))
			order.Drained, err = false, nil
		}
	case e.Leaky && e.Unfenced:
		// A fence that leaks still saves most writes.
		_ = s.drain(ctx, move, target, state)
		move.Note(lossy("the old primary at %s was alive and could not be fenced, so it may have writes that %s lacks", move.From, move.To))
	default:
		err = s.outlast(ctx, move, target, state)
	}
	if order.At = time.Now(); err == nil {
		err = move.Place(order)
	}
	if err != nil {
		return err
	}
	move.Order = &order
	// A primary that answers keeps its lease until now, because stopping it changes the evidence.
	notes, err := hand(ctx, move, actions.Handover{Drained: order.Drained})
	if err != nil {
		return &actions.Failure{Err: err, Declined: true}
	}
	defer move.Note(notes...) // A note is a write, and clients are waiting.
	return s.promote(ctx, move, target, order.Drained)
}

// adopt goes on from a promotion that is not the run's. The old primary must still stop.
func (s step) adopt(ctx context.Context, move actions.Move) error {
	if err := s.stopFormer(ctx, move); err != nil {
		return err
	}
	notes, err := hand(ctx, move, actions.Handover{Promoted: true})
	move.Note(notes...)
	return err
}

func (s step) stopFormer(ctx context.Context, move actions.Move) error {
	e := move.Evidence
	if move.Run.Fenced() || (!e.Fence && !e.Leaky) {
		return nil
	}
	if _, _, err := s.fence(ctx, move); err != nil && !e.Unfenced {
		return err
	}
	move.Note(lossy("%s was a primary already, and lacks whatever %s wrote after they parted", move.To, move.From))
	s.sites[move.From].demote(ctx, move.Note)
	return nil
}

func lossy(format string, args ...any) actions.Note {
	return actions.Note{Warning: true, Lossy: true, Text: fmt.Sprintf(format, args...)}
}

// confirmSilence catches a Fence step that stopped the wrong machines, if the primary is busy enough to show it.
func (s step) confirmSilence(ctx context.Context, move actions.Move, state pg.State) error {
	const listen = time.Second
	site := s.sites[move.To]
	if link := site.link(ctx, state); !link.Hears() || link.Hidden || link.Silence > listen {
		return nil
	}
	sleep(ctx, listen)
	switch db := site.Sample(ctx); {
	case !db.Reached:
		return fmt.Errorf("the database at %s: %s", move.To, db.Error)
	case db.Receiver.Running && db.Receiver.Silence < listen/2:
		return actions.Permanent(errors.New("the standby still hears the primary after the fence, which must have stopped something else; stop the primary"))
	}
	return nil
}
