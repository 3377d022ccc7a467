package operator

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/setup"
)

// rejoining is a site that is to follow the other.
type rejoining struct {
	*site
	own, source Cluster
}

func (p promoter) rejoining(ctx context.Context, move actions.Move) (r rejoining, err error) {
	r.site = p.sites[move.To]
	if r.own, err = r.read(ctx); err == nil {
		r.source, err = p.sites[move.From].read(ctx)
	}
	return r, err
}

// ordered reports whether the operator has been told already.
func (r rejoining) ordered() bool { return r.own.Replica && r.own.Halt == nil }

// parted says why the site must be rebuilt, or returns "". One that a move is yet to leave will have been drained by that.
func (r rejoining) parted() string {
	switch {
	case r.own.Topology == nil:
		return "its operator cannot safely make a former primary a replica"
	case !r.source.Replica && (r.own.Halt == nil || !r.own.mark(fenceKey).Drained):
		return "it may have writes that the other site lacks, and its operator cannot rewind it"
	}
	return ""
}

// byHand is the whole of a person's work.
func (r rejoining) byHand(source string) string {
	resource := r.kind.Resource.Plural + "." + r.kind.Resource.Group
	return fmt.Sprintf("At %s: 1. Snapshot its volumes, if it may have writes that you want. 2. kubectl -n %s delete %s %s, and delete any volume claims that it leaves. "+
		"3. Create it again with %s. 4. Once it streams, give this command again.",
		r.Client.Site, r.Namespace, resource, r.Name, strings.ReplaceAll(r.kind.Rebuild, "SOURCE", source))
}

// PlanFollow implements takeover.Follower. It never sets Discards, since the monitor deletes nothing.
func (p promoter) PlanFollow(ctx context.Context, move actions.Move, plan *actions.Plan) error {
	r, err := p.rejoining(ctx, move)
	if err != nil {
		return err
	}
	switch {
	case r.ordered():
		plan.Changes = append(plan.Changes, fmt.Sprintf("wait for %s, which is meant to be a replica, to follow %s", r.site, move.From))
	case r.parted() != "":
		plan.Changes = append(plan.Changes, move.To+": a person makes it a replica of "+move.From)
		setup.Fail(plan, actions.ByHand, fmt.Sprintf("the database at %s must be rebuilt: %s", move.To, r.parted()), r.byHand(move.From))
	default:
		plan.Changes = append(plan.Changes, fmt.Sprintf("%s: its operator makes it a replica of %s", r.site, move.From))
		if err := r.demote(ctx, r.own, r.source, true); err != nil {
			setup.Fail(plan, "undemotable/"+move.To, "the demotion would be refused: "+err.Error(), "Mend that. Nothing needs to be rebuilt.")
		}
	}
	return nil
}

// Follow implements takeover.Follower.
func (p promoter) Follow(ctx context.Context, move actions.Move) error {
	r, err := p.rejoining(ctx, move)
	switch {
	case err != nil || r.ordered():
		return err
	case r.source.Replica:
		return fmt.Errorf("%s is meant to be a replica, and so cannot be followed", p.sites[move.From])
	case r.parted() != "":
		return actions.Permanent(fmt.Errorf("the database at %s must be rebuilt: %s. %s", move.To, r.parted(), r.byHand(move.From)))
	}
	return r.demote(ctx, r.own, r.source, false)
}

// Following implements takeover.Follower.
func (p promoter) Following(ctx context.Context, name string, _ int) error {
	c, err := p.sites[name].read(ctx)
	switch {
	case err != nil:
		return err
	case !c.Replica:
		return fmt.Errorf("waiting: %s is not meant to be a replica", p.sites[name])
	case c.Idle != "":
		return fmt.Errorf("waiting: %s: %s", p.sites[name], c.Idle)
	}
	return nil
}

// Remember implements takeover.Rememberer. What a switch replaced is in the resource, so all that is kept is that there may be one.
func (p promoter) Remember(_ context.Context, move actions.Move) error {
	if !p.sites[move.To].gitops.Suspend {
		return nil
	}
	return move.Keep(move.To, json.RawMessage(`{"version":1}`))
}

// PlanPutBack implements takeover.Rememberer.
func (p promoter) PlanPutBack(move actions.Move) (changes []string) {
	for _, name := range []string{move.From, move.To} {
		changes = append(changes, fmt.Sprintf("%s: let GitOps reconcile it again, if a run has stopped that", p.sites[name]))
	}
	return changes
}

// PutBack implements takeover.Rememberer.
func (p promoter) PutBack(ctx context.Context, move actions.Move) error {
	for _, name := range []string{move.From, move.To} {
		c, err := p.sites[name].read(ctx)
		if suspended := c.mark(suspendedKey); suspended != nil {
			if err = p.sites[name].patch(ctx, c, suspended.Undo, false); err == nil {
				move.Note(actions.Note{Text: fmt.Sprintf("GitOps reconciles %s again", p.sites[name])})
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}
