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

const (
	// plannedPause is how long a switchover keeps writes waiting for the standby before it gives up.
	plannedPause = 10 * time.Second
	// catchUpTurn is how long a failover waits for it before the runner asks the gate again.
	catchUpTurn = 30 * time.Second
)

// Drain implements actions.Drainer.
func (s step) Drain(ctx context.Context, move actions.Move) error {
	target, state, err := s.sites[move.To].open(ctx)
	if err != nil {
		return err
	}
	defer target.Close()
	return s.drain(ctx, move, target, state)
}

// drain fences the old primary, and waits until the standby has all that it acknowledged. The standby's state is from before.
func (s step) drain(ctx context.Context, move actions.Move, target *pg.Session, standby pg.State) error {
	if s.sites[move.From].operator != nil {
		return s.drainHalted(ctx, move, target, standby)
	}
	source, position, leak := s.fence(ctx, move)
	switch {
	case leak != nil && !errors.Is(leak, pg.ErrLeaks):
		return leak
	case move.Evidence.Lossy:
		move.Note(lossy("%s was not waited for, and lacks the newest writes of %s", move.To, move.From))
		return leak
	case standby.Cluster != source.Cluster || (standby.Timeline == source.Timeline && standby.Position > position):
		return actions.Permanent(fmt.Errorf("the database at %s has WAL that %s has not written, so their histories differ; rebuild it", move.To, move.From))
	}
	planned, limit := move.Run.Kind == actions.Switchover, catchUpTurn
	if planned {
		limit = plannedPause
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	err := cmp.Or(target.CatchUp(ctx, source.Timeline, position), leak)
	if err != nil && planned {
		return actions.Permanent(err)
	}
	return err
}

// fence returns the old primary's state from before, and the position that covers its commits.
func (s step) fence(ctx context.Context, move actions.Move) (pg.State, uint64, error) {
	state, position, err := s.sites[move.From].fence(ctx)
	if err == nil {
		move.Note(actions.Note{Text: "fenced the old primary at " + move.From + ", so it takes no writes"})
	}
	return state, position, err
}
