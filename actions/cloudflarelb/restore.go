package cloudflarelb

import (
	"context"
	"encoding/json"
	"fmt"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/cfclient"
	"failover-monitor/actions/internal/note"
)

const keptVersion = 1

// kept is the pools that the balancers had, by name, while a site was active. Moving back
// alone would lose their order, and a standby that was listed behind them or as the fallback.
type kept struct {
	Version   int                       `json:"version"`
	Balancers map[string]cfclient.Pools `json:"balancers"`
}

// keptAt reports false if what is stored has a format that this release does not know.
func keptAt(move actions.Move, site string) (kept, bool) {
	k := kept{Version: keptVersion, Balancers: map[string]cfclient.Pools{}}
	stored := move.Kept[site]
	readable := stored == nil || (json.Unmarshal(stored, &k) == nil && k.Version == keptVersion && k.Balancers != nil)
	return k, readable
}

// keep stores the pools that are about to change. It leaves out a balancer that somebody
// has turned to the new site already, since putting that back would send traffic to the standby.
func (w way) keep(changes []change) error {
	k, readable := keptAt(w.Move, w.From)
	if !readable { // That is no reason to leave traffic at a dead site. The failback reports it.
		return nil
	}
	before := len(k.Balancers)
	for _, c := range changes {
		if _, known := k.Balancers[c.Name]; !known && w.leads(c.Pools) {
			k.Balancers[c.Name] = c.Pools
		}
	}
	found, err := json.Marshal(k)
	if err != nil || len(k.Balancers) == before {
		return err
	}
	return w.Keep(w.From, found)
}

// Restore implements actions.Restorer.
func (s *step) Restore() actions.Step { return restorer{s} }

type restorer struct{ step *step }

func (restorer) Traits() actions.Traits {
	return actions.Traits{Role: actions.Prepare, Timeout: cfclient.Timeout}
}

// survey wants what was kept for each balancer that is just as the two moves left it. One that people have changed since is theirs.
func (r restorer) survey(ctx context.Context, move actions.Move) (changes []change, left []string, err error) {
	k, readable := keptAt(move, move.To)
	if !readable {
		return nil, nil, actions.Permanent(fmt.Errorf("this release cannot read what was kept of the load balancers at %s; the failover's timeline has their pools", move.To))
	}
	if len(k.Balancers) == 0 {
		return nil, nil, nil
	}
	way := r.step.way(move)
	changes, missing, err := r.step.survey(ctx, func(b cfclient.Balancer) cfclient.Pools {
		switch before, known := k.Balancers[b.Name]; {
		case !known || same(b.Pools, before):
		case same(b.Pools, way.moved(way.back().moved(before))):
			return before
		default:
			left = append(left, fmt.Sprintf("%s has been changed by others, so it keeps %s; before the failover it had %s", b.Name, describe(b.Pools), describe(before)))
		}
		return b.Pools
	})
	if len(missing) > 0 {
		err = r.step.client.Budget.Doubt(actions.Permanent(fmt.Errorf("%s; correct load_balancers", absent(missing[0]))))
	}
	return changes, left, err
}

func (r restorer) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	changes, left, err := r.survey(ctx, move)
	plan := actions.Plan{Facts: left}
	for _, c := range pending(changes) {
		plan.Changes = append(plan.Changes, c.String())
	}
	return plan, err
}

func (r restorer) Apply(ctx context.Context, move actions.Move) error {
	if err := r.step.client.Budget.Wait(ctx); err != nil {
		return err
	}
	changes, left, err := r.survey(ctx, move)
	if err != nil {
		return err
	}
	changes = pending(changes)
	note.Each(move, left, func(line string) string { return line })
	note.Each(move, changes, change.String)
	return r.step.send(ctx, changes)
}

func (r restorer) Verify(ctx context.Context, move actions.Move) (string, error) {
	changes, left, err := r.survey(ctx, move)
	if err == nil {
		err = unfinished(changes)
	}
	switch {
	case err != nil:
		return "", err
	case len(changes) == 0:
		return "no pools were kept to put back", nil
	case len(left) > 0:
		return fmt.Sprintf("the load balancers have the pools from before the failover, except those that others have changed (%d)", len(left)), nil
	}
	return "the load balancers have the pools from before the failover", nil
}
