package takeover

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/pg"
)

// Rememberer is a Promoter that changes something which a failback must put back. It has its own share of Move.Keep and Move.Kept.
type Rememberer interface {
	// Remember is called before each attempt at a takeover, ahead of the fence.
	Remember(ctx context.Context, move actions.Move) error
	// PlanPutBack and PutBack get the move of actions.Restorer, if anything is kept. Both sites are in their old roles by then.
	PlanPutBack(move actions.Move) (changes []string)
	PutBack(ctx context.Context, move actions.Move) error
}

// kept is what the step has found at one site.
type kept struct {
	SyncNames *pg.Dropped     `json:"sync_names,omitempty"`
	Promoter  json.RawMessage `json:"promoter,omitempty"`
}

func keptAt(move actions.Move, site string) (k kept) {
	_ = json.Unmarshal(move.Kept[site], &k) // Nothing, if nothing is kept.
	return k
}

func (k kept) store(move actions.Move, site string) error {
	found, err := json.Marshal(k)
	if err != nil || string(found) == string(move.Kept[site]) {
		return err
	}
	return move.Keep(site, found)
}

// own returns the move as the promoter has it.
func own(move actions.Move) actions.Move {
	theirs := move
	theirs.Kept = map[string]json.RawMessage{}
	for site := range move.Kept {
		if found := keptAt(move, site).Promoter; found != nil {
			theirs.Kept[site] = found
		}
	}
	theirs.Keep = func(site string, found json.RawMessage) error {
		k := keptAt(move, site)
		k.Promoter, theirs.Kept[site] = found, found
		return k.store(move, site)
	}
	return theirs
}

func (s step) remember(ctx context.Context, move actions.Move) error {
	if rememberer, ok := s.promoter.(Rememberer); ok {
		return rememberer.Remember(ctx, own(move))
	}
	return nil
}

func keepSyncNames(move actions.Move, state pg.State) error {
	k := keptAt(move, move.To)
	k.SyncNames = new(state.Dropped())
	return k.store(move, move.To)
}

// Restore implements actions.Restorer.
func (s step) Restore() actions.Step { return restore{s} }

type restore struct{ of step }

func (restore) Traits() actions.Traits {
	return actions.Traits{Role: actions.Prepare, Timeout: 30 * time.Second}
}

func (r restore) Plan(_ context.Context, move actions.Move) (plan actions.Plan, _ error) {
	for _, site := range slices.Sorted(maps.Keys(move.Kept)) {
		if was := keptAt(move, site).SyncNames; was != nil {
			plan.Changes = append(plan.Changes, fmt.Sprintf("%s: synchronous_standby_names -> '%s'", site, was.Value))
		}
	}
	if rememberer, ok := r.of.promoter.(Rememberer); ok && len(own(move).Kept) > 0 {
		plan.Changes = append(plan.Changes, rememberer.PlanPutBack(own(move))...)
	}
	return plan, nil
}

func (r restore) Apply(ctx context.Context, move actions.Move) error {
	if rememberer, ok := r.of.promoter.(Rememberer); ok && len(own(move).Kept) > 0 {
		if err := rememberer.PutBack(ctx, own(move)); err != nil {
			return err
		}
	}
	for _, site := range []string{move.From, move.To} {
		if was := keptAt(move, site).SyncNames; was != nil {
			if err := r.of.sites[site].with(ctx, func(session *pg.Session) error { return session.RestoreSyncNames(ctx, *was) }); err != nil {
				return err
			}
			move.Note(actions.Note{Text: fmt.Sprintf("%s has its synchronous_standby_names again", site)})
		}
	}
	return nil
}

// Verify commits, which is what a wrong synchronous_standby_names would stop.
func (r restore) Verify(ctx context.Context, move actions.Move) (string, error) {
	if _, err := r.of.Verify(ctx, move); err != nil {
		return "", err
	}
	return "the settings are as they were, and " + move.To + " has committed a write", nil
}
