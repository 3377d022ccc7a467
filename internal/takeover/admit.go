package takeover

import (
	"context"
	"errors"
	"fmt"

	"failover-monitor/actions"
	"failover-monitor/internal/pg"
)

// admitWrites removes what would keep a promoted server from committing.
func (s step) admitWrites(ctx context.Context, move actions.Move, target *pg.Session) error {
	state, err := target.State(ctx)
	if err == nil && state.Marked {
		if _, err = target.Unfence(ctx); err == nil {
			move.Note(actions.Note{Text: "lifted our earlier fence from " + move.To})
			state, err = target.State(ctx)
		}
	}
	if err != nil || state.SyncNames == "" {
		return err
	}
	if ok, err := target.CanCommit(ctx); ok || err != nil {
		return err
	}
	if manager := s.sites[move.To].manager; manager != nil {
		// ALTER SYSTEM would override the manager for good.
		if owns, err := manager.Synchronous(ctx, move.To); owns || err != nil {
			return err
		}
	}
	// Noted first: after the change, the old value would be lost to a crash.
	if err := keepSyncNames(move, state); err != nil {
		return err
	}
	move.Note(actions.Note{Warning: move.Run.Errand == nil, Text: fmt.Sprintf(
		"no standby satisfies synchronous_standby_names = '%s' at %s, so it is dropped; a failback sets it again once a standby is back", state.SyncNames, move.To)})
	return target.DropSyncNames(ctx)
}

var errReplica = errors.New("is a replica")

func (s step) Verify(ctx context.Context, move actions.Move) (string, error) {
	target, state, err := s.sites[move.To].open(ctx)
	if err != nil {
		return "", err
	}
	defer target.Close()
	switch {
	case state.Replica:
		return "", fmt.Errorf("the database at %s %w", move.To, errReplica)
	case state.Unwritable != "" && (state.Marked || state.ReadOnly):
		return "", fmt.Errorf("the database at %s takes no writes: %s", move.To, state.Unwritable)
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

// Confirm implements actions.Confirmer.
func (s step) Confirm(ctx context.Context, move actions.Move) error {
	_, err := s.Verify(ctx, move)
	if errors.Is(err, errReplica) {
		// Under a manager it may be so for a moment, while another member takes the lead.
		if plan, unsure := s.Plan(ctx, move); unsure == nil && plan.Withdrawn {
			return actions.Permanent(err)
		}
	}
	if err == nil && stale(move.Evidence) && s.glance(ctx, move.From).Writable() {
		return errReturned(move)
	}
	return err
}
