package takeover

import (
	"context"
	"errors"
	"fmt"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/pg"
)

// leaseTurn is how long a step waits for the lease before the runner asks the gate again. It is longer than the runner's longest pause.
const leaseTurn = 2500 * time.Millisecond

// hand gives the new site the lease, if the estate has guards, and returns what to note of that. It is quick once that is done.
func hand(ctx context.Context, move actions.Move, known actions.Handover) ([]actions.Note, error) {
	if move.Lease == nil {
		return nil, nil
	}
	switch guarded, err := move.Lease.Hand(ctx, known); {
	case err != nil:
		return nil, err
	case guarded:
		return []actions.Note{{Text: fmt.Sprintf("the lease has gone from %s to %s", move.From, move.To)}}, nil
	}
	return []actions.Note{{Warning: true, Text: fmt.Sprintf("the guard at %s did not take the lease, so the run went on without it; start or repair that guard", move.To)}}, nil
}

// outlast goes on from an old primary that is not fenced. With guards it waits out its lease, and then listens once more.
func (s step) outlast(ctx context.Context, move actions.Move, target *pg.Session, state pg.State) error {
	if err := s.unheard(ctx, move, state); err != nil || move.Lease == nil {
		return err
	}
	turn, cancel := context.WithTimeout(ctx, leaseTurn)
	defer cancel()
	if _, err := hand(turn, move, actions.Handover{}); err != nil {
		return err
	}
	state, err := target.State(ctx)
	if err != nil {
		return err
	}
	move.Note(actions.Note{Text: fmt.Sprintf("if %s was only cut off, it took writes for as long as it had the lease, and %s may lack them", move.From, move.To)})
	// Only a person's word gets past a guard that should have stopped its server, and has not.
	if !move.Evidence.Guarded || move.Run.Kind == actions.Manual {
		return s.unheard(ctx, move, state)
	}
	if s.hears(ctx, move, state) {
		return errors.New("the standby has heard the primary since its guard should have stopped it")
	}
	return nil
}

// unheard fails if the standby hears a primary that is not fenced, unless that has been allowed.
func (s step) unheard(ctx context.Context, move actions.Move, state pg.State) error {
	if !move.Evidence.Unfenced && s.hears(ctx, move, state) {
		return errors.New("the standby hears the primary, which is not fenced")
	}
	return nil
}

// hears reports whether a standby that was sampled just now may be in touch with a living primary.
// It is not if its link has been silent since the guard stopped that.
func (s step) hears(ctx context.Context, move actions.Move, state pg.State) bool {
	var stopped time.Time
	sampled := time.Now()
	if move.Evidence.Guarded && move.Lease != nil && state.Receiver.Hears() {
		stopped = move.Lease.Stopped(ctx)
	}
	hears := func(link decide.Receiver) bool {
		return link.Hears() && (link.Hidden || sampled.Add(-link.Silence).After(stopped))
	}
	// Looking for a relay may mean dialling the lost site.
	if !hears(state.Receiver) {
		return false
	}
	link := s.sites[move.To].link(ctx, state)
	if link != state.Receiver {
		sampled = time.Now()
	}
	return hears(link)
}

// Undo gives the old primary its lease and its writes back. The runner calls it only while no promotion is on its way.
func (s step) Undo(ctx context.Context, move actions.Move) (err error) {
	var returned bool
	if move.Lease != nil {
		if returned, err = move.Lease.Return(ctx); returned && err == nil {
			move.Note(actions.Note{Text: "the lease has gone back to " + move.From})
		}
	}
	if err != nil || !fenced(move) {
		return err
	}
	lifted, err := s.sites[move.From].Unfence(ctx)
	for err != nil && returned && sleep(ctx, 100*time.Millisecond) { // Its guard is starting it.
		lifted, err = s.sites[move.From].Unfence(ctx)
	}
	if lifted && err == nil {
		move.Note(actions.Note{Text: "lifted the fence from " + move.From})
	}
	return err
}
