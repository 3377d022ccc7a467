package takeover

import (
	"context"
	"fmt"
	"sync"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/pg"
)

const (
	// glanceTimeout bounds a look at an old site that is probably dead.
	glanceTimeout = 2 * time.Second
	// watchEvery is the time between such looks while a promotion takes long.
	watchEvery = 500 * time.Millisecond
)

// asked reports whether the run's request for the promotion has taken effect, or still may.
func (s step) asked(ctx context.Context, move actions.Move, state pg.State) (bool, error) {
	var order actions.Order
	switch {
	case !state.Replica:
		return move.Crossed, nil
	case move.Run.Moved(): // Whatever order there was has been carried out, so nothing of it is in flight.
	case move.Order == nil:
		return move.Crossed, nil
	default:
		order = *move.Order
	}
	withdrawn, err := s.promoter.Withdrawn(ctx, move.To, order, state)
	return !withdrawn, err
}

func (s step) glance(ctx context.Context, site string) decide.Database {
	ctx, cancel := context.WithTimeout(ctx, glanceTimeout)
	defer cancel()
	return s.sites[site].Sample(ctx)
}

// stale reports whether the old site could have taken more writes since the run last knew of it than may be lost unasked.
func stale(e actions.Evidence) bool {
	return !e.Unfenced && !e.Lossy && time.Since(e.At) > max(e.Tolerated, glanceTimeout)
}

// seeThrough goes on from a request that cannot be taken back. The old primary may have returned since.
func (s step) seeThrough(ctx context.Context, move actions.Move, target *pg.Session, state pg.State) error {
	safe := move.Run.Fenced() || (move.Order != nil && move.Order.Drained)
	if source := s.glance(ctx, move.From); source.Writable() {
		if err := s.stopReturned(ctx, move, target, state); err != nil {
			return err
		}
		safe = true
	} else if source.Fenced {
		safe = true
	}
	if !state.Replica {
		return nil
	}
	// The request may never have arrived. To repeat it needs what the first one needed.
	if !safe {
		err := move.Cross()
		if err == nil {
			state, err = target.State(ctx)
		}
		if err == nil {
			err = s.unheard(ctx, move, state)
		}
		if err != nil {
			return fmt.Errorf("waiting for the promotion, and not asking again: %w", err)
		}
	}
	notes, err := hand(ctx, move, actions.Handover{})
	if err != nil {
		return err
	}
	defer move.Note(notes...)
	return s.promote(ctx, move, target, safe)
}

// stopReturned fences an old primary that takes writes again, and saves them if the standby can still have them.
func (s step) stopReturned(ctx context.Context, move actions.Move, target *pg.Session, state pg.State) error {
	if !state.Receiver.Hears() && stale(move.Evidence) {
		return errReturned(move)
	}
	source, position, err := s.fence(ctx, move)
	if err != nil && !move.Evidence.Unfenced {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, plannedPause)
	defer cancel()
	if err != nil || !source.Reached || target.CatchUp(ctx, source.Timeline, position) != nil {
		move.Note(returned(move))
	}
	if !fenced(move) {
		s.sites[move.From].settle(ctx, move.Note)
	}
	return nil
}

func errReturned(move actions.Move) error {
	return actions.Permanent(fmt.Errorf("the old primary at %s is back and takes writes, which %s lacks; a person must choose between them", move.From, move.To))
}

func returned(move actions.Move) actions.Note {
	return lossy("the old primary at %s took writes after the promotion was asked for, and %s may lack them", move.From, move.To)
}

// promote asks, and waits. Unless the old primary is known to be stopped, it is fenced as soon as it returns.
func (s step) promote(ctx context.Context, move actions.Move, target *pg.Session, stopped bool) error {
	source := s.sites[move.From]
	if fenced(move) && (move.Evidence.Fence || move.Evidence.Leaky) {
		source.demote(ctx, move.Note)
	}
	ask := func() error { return s.promoter.Promote(ctx, move.To, target) }
	if source.operator != nil {
		ask = func() error { return s.order(ctx, move, target) }
	}
	if stopped || move.Run.Fenced() {
		return ask()
	}
	var watcher sync.WaitGroup
	var back bool
	waiting, done := context.WithCancel(ctx)
	watcher.Go(func() {
		for !back && sleep(waiting, watchEvery) {
			if back = s.glance(waiting, move.From).Writable(); back {
				_ = source.Fence(ctx) // Two writable databases have their own page.
			}
		}
	})
	err := ask()
	done()
	if watcher.Wait(); back {
		move.Note(returned(move))
	}
	return err
}
