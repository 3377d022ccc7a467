package takeover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/pg"
	"failover-monitor/internal/remote"
)

const (
	// settleTime is how long a standby that hears no primary and replays nothing is waited for.
	settleTime = 2 * time.Second
	// shutDownTurn is how long a fence is waited for when no promotion depends on it. The order stands after that.
	shutDownTurn = 45 * time.Second
)

// errUnproven is in the error of a drain that has stopped the old primary, and cannot show that the standby has all of its writes.
var errUnproven = errors.New("the old primary has stopped, and the standby is not known to have its last writes")

// halting follows an operator's fence from the order until the servers have stopped.
type halting struct {
	site *Site
	// primary and status are from the last look. Position is the highest that the primary has been seen at.
	primary decide.Database
	status  Status
}

// halt orders the fence, unless it stands.
func (s *Site) halt(ctx context.Context) (*halting, error) {
	h := &halting{site: s}
	err := h.look(ctx)
	switch halt := (Halt{At: time.Now()}); {
	case err != nil:
	case h.primary.Replica:
		err = errors.New("it is a replica")
	case h.primary.Unfenceable != "":
		err = errors.New(h.primary.Unfenceable)
	case h.status.Halt != nil:
	case !h.primary.Reached:
		err = errors.New(h.primary.Error)
	default:
		if h.status.Inexact == "" {
			halt.Cluster, halt.Position = h.primary.Cluster, h.primary.Position
		}
		// After a refusal the samples say that it cannot be fenced. So the rule holds, and lifts by itself.
		err = remote.Retry(s.operator.Stop(ctx, s.name, halt))
	}
	if err != nil {
		return nil, fmt.Errorf("cannot fence the database at %s: %w", s.name, err)
	}
	return h, nil
}

func (h *halting) look(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*glanceTimeout)
	defer cancel()
	o := h.site.readOperated(ctx)
	o.close()
	now := o.state.Database
	if o.err != nil {
		now = unread(o.err)
	}
	now.Position = max(now.Position, h.primary.Position)
	h.primary, h.status = now, o.status
	return remote.Retry(o.silent)
}

// await looks until done is true or fails. Done is asked only while the primary is behind the fence.
func (h *halting) await(ctx context.Context, done func() (bool, error)) error {
	for {
		why := h.look(ctx)
		switch {
		case why != nil:
		case h.status.Halt == nil:
			return fmt.Errorf("something has lifted the fence from %s", h.site.name)
		case h.primary.Halted:
			if ok, err := done(); ok || err != nil {
				return err
			}
			why = errors.New("the standby still hears it, or has WAL left to replay")
			if !h.status.Down {
				why = errors.New("its operator does not report every server stopped")
			}
		default:
			why = errors.New(cmp.Or(h.primary.Error, "it still answers"))
		}
		if deadline, ok := ctx.Deadline(); (ok && time.Until(deadline) < watchEvery) || !sleep(ctx, watchEvery/2) {
			return fmt.Errorf("waiting for the database at %s to stop: %w", h.site.name, why)
		}
	}
}

// shutDown is the fence of an operated site that no standby waits for.
func (s *Site) shutDown(ctx context.Context) error {
	h, err := s.halt(ctx)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, shutDownTurn)
	defer cancel()
	return h.await(ctx, func() (bool, error) { return h.status.Down, nil })
}

// startUp lifts an operator's fence, and spends most of the time that is left waiting for the server.
func (s *Site) startUp(ctx context.Context) (bool, error) {
	lifted, err := s.operator.Start(ctx, s.name)
	limit := plannedPause
	if deadline, ok := ctx.Deadline(); ok {
		limit = time.Until(deadline) * 3 / 4
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for waiting := lifted && err == nil; waiting; {
		waiting = !s.server.Sample(ctx).Reached && sleep(ctx, watchEvery/2)
	}
	return lifted, err
}

// drainHalted is drain under an operator. A server that shuts down cleanly ends its WAL with a checkpoint,
// and sends that to its standbys before it exits. So a standby whose WAL ends with that one has everything.
func (s step) drainHalted(ctx context.Context, move actions.Move, target *pg.Session, standby pg.State) error {
	from, planned := s.sites[move.From], move.Run.Kind == actions.Switchover
	status, err := from.operator.Status(ctx, move.From)
	if err != nil {
		return remote.Retry(err)
	}
	doubt := cmp.Or(standby.Unprovable(), status.Inexact)
	if planned && doubt != "" {
		return actions.Permanent(fmt.Errorf("the switchover could not be shown to lose nothing: %s", doubt))
	}
	// A primary takes long to start again, so it is not stopped for a promotion that would be refused.
	if err := from.operator.Try(ctx, move.To); err != nil {
		return &actions.Failure{Err: err, Permanent: planned || remote.Refused(err)}
	}
	h, err := from.halt(ctx)
	if err != nil {
		return err
	}
	move.Note(actions.Note{Text: "told the operator at " + move.From + " to stop its servers"})

	limit := stopTime
	if deadline, ok := ctx.Deadline(); ok {
		limit = min(limit, time.Until(deadline)*3/4)
	}
	turn, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	var proven bool
	tail := walTail{session: target, moved: time.Now()}
	err = h.await(turn, func() (bool, error) {
		if doubt != "" || move.Evidence.Lossy {
			state, err := target.State(ctx)
			return h.status.Down && (move.Evidence.Lossy || !state.Receiver.Hears()), err
		}
		state, settled, err := tail.read(ctx)
		proven = state.Drains(h.primary)
		return (h.status.Down && (proven || settled)) || (h.status.Sealed && proven), err
	})
	switch {
	case err == nil && move.Evidence.Lossy:
		move.Note(lossy("%s was not waited for, and lacks the newest writes of %s", move.To, move.From))
	case err == nil && !proven:
		err = fmt.Errorf("%w: %s", errUnproven, cmp.Or(doubt, "its WAL does not end with a clean shutdown of "+move.From))
	}
	if err != nil && planned {
		return actions.Permanent(err)
	}
	return err
}

// walTail watches the end of a standby's WAL.
type walTail struct {
	session *pg.Session
	// replayed is the position at the last look, moved when that last changed, and recorded where the last restartpoint was made.
	replayed, recorded uint64
	moved              time.Time
}

// read makes a restartpoint whenever replay has come to rest. It reports whether no more is to be expected.
func (w *walTail) read(ctx context.Context) (state pg.State, settled bool, err error) {
	if state, err = w.session.State(ctx); err != nil || !state.Replica {
		return state, false, cmp.Or(err, errors.New("the standby has been promoted"))
	}
	resting := state.Replayed == w.replayed || state.Replayed == state.Position
	if state.Replayed != w.replayed {
		w.replayed, w.moved = state.Replayed, time.Now()
	}
	if resting && w.recorded != w.replayed {
		if err = w.session.Restartpoint(ctx); err == nil {
			w.recorded = w.replayed
			state, err = w.session.State(ctx)
		}
	} else if resting {
		err = w.session.EndReaders(ctx)
	}
	return state, !state.Receiver.Hears() && time.Since(w.moved) > settleTime, err
}
