package wayback

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/remote"
)

const (
	// A guard is asked how far it has come every askEvery, and the journal is told every tellEvery.
	askEvery, tellEvery = 100 * time.Millisecond, 5 * time.Second
	// The memos.
	asked, rebuilt = "asked", "rebuilt"
)

// rejoin is a Rejoiner's step, with the rebuilding done by the site's guard if it has one.
type rejoin struct {
	actions.Step
	site, source string
	// guard is the site's, and peer the other's. Both are nil without guards.
	guard, peer *wire.Client
	// ahead is true if the site is still the active one when the run is planned, and drill if that is a drill's way out.
	ahead, drill bool
}

func (r rejoin) aim(move actions.Move) actions.Move {
	move.From, move.To = r.source, r.site
	return move
}

func ask(ctx context.Context, guard *wire.Client, site, attempt string) (wire.Rejoin, error) {
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	reply, err := guard.Rejoin(ctx, wire.RejoinRequest{To: site, Attempt: attempt})
	if err != nil {
		err = fmt.Errorf("the guard at %s: %w", site, err)
	}
	return reply, err
}

const cureGuard = "Mend that, or run sudo failover-guard rejoin on its host."

func (r rejoin) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	if r.ahead {
		return r.planAhead(ctx, move), nil
	}
	plan, err := r.Step.Plan(ctx, r.aim(move))
	if err != nil || r.guard == nil || len(plan.Changes) == 0 {
		return plan, err
	}
	reply, err := ask(ctx, r.guard, r.site, "")
	plan = actions.Plan{Changes: append([]string{fmt.Sprintf("the guard at %s makes its database a replica of %s", r.site, r.source)}, reply.Lines...)}
	switch {
	case err != nil && r.answers(ctx):
		plan.Unproven = []string{"that it can, which failover-guard rejoin --dry-run on its host shows: " + err.Error()}
	case err != nil:
		plan.Findings = []actions.Finding{{Text: err.Error(), Cure: "Bring the site back, with its guard."}}
	case reply.State == wire.RejoinFailed:
		plan.Findings = []actions.Finding{{Text: fmt.Sprintf("the guard at %s would not: %s", r.site, reply.Error), Cure: cureGuard}}
	}
	return plan, nil
}

// answers reports whether the guard is there, and only slow to look through much WAL.
func (r rejoin) answers(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	_, err := r.guard.Call(ctx, wire.Request{To: r.site})
	return err == nil
}

// planAhead finds what it can before the site has been left. That stops only a drill: a failback is worth making regardless.
func (r rejoin) planAhead(ctx context.Context, move actions.Move) (plan actions.Plan) {
	plan.Changes = []string{fmt.Sprintf("once it has been left, make %s a replica of %s", r.site, r.source)}
	if r.guard == nil {
		// Its source may not answer yet.
		if found, err := r.Step.Plan(ctx, r.aim(move)); err == nil && len(found.Changes) > 0 {
			plan.Changes, plan.Findings = found.Changes, found.Findings
		}
	}
	try := func(site string, guard *wire.Client) {
		reply, err := ask(ctx, guard, site, "")
		if err == nil && reply.Unready != "" && (r.drill || r.sourceRuns(ctx, move)) {
			err = fmt.Errorf("the guard at %s could not rebuild its database: %s", site, reply.Unready)
		}
		if err != nil {
			plan.Findings = append(plan.Findings, actions.Finding{Text: err.Error(), Cure: "Mend that, or the run will stop for a person to do it."})
		}
	}
	if r.guard != nil {
		try(r.site, r.guard)
	}
	if r.guard != nil && r.drill {
		try(r.source, r.peer)
	}
	for i := range plan.Findings {
		f := &plan.Findings[i]
		if f.Warning = f.Warning || !r.drill; f.Cause == actions.ByHand {
			f.Warning, f.Text = true, "the run will stop for a person to rebuild the database at "+r.site
		}
	}
	return plan
}

// sourceRuns reports whether the site that a failback goes to follows already. Until then no guard could log in there.
func (r rejoin) sourceRuns(ctx context.Context, move actions.Move) bool {
	plan, err := r.Step.Plan(ctx, move)
	return err == nil && len(plan.Changes) == 0
}

func (r rejoin) Apply(ctx context.Context, move actions.Move) error {
	move = r.aim(move)
	if r.guard == nil {
		return r.Step.Apply(ctx, move)
	}
	if move.Memo != asked {
		plan, err := r.Step.Plan(ctx, move)
		switch {
		case err != nil:
			return err
		case len(plan.Changes) == 0:
			return r.Step.Apply(ctx, move)
		case move.Memo == rebuilt:
			return nil
		}
		if err := move.Remember(asked); err != nil {
			return err
		}
	}
	if err := r.await(ctx, move); err != nil {
		return err
	}
	return move.Remember(rebuilt)
}

// await asks the guard to rebuild its database, and fails with its progress until it has.
func (r rejoin) await(ctx context.Context, move actions.Move) error {
	// A crash of ours leaves the step's start as it was, and a person's resume gives it another.
	attempt := fmt.Sprintf("%s/%d", move.Run.ID, recordOf(move).StartedAt.UnixMicro())
	for began := time.Now(); ; {
		reply, err := ask(ctx, r.guard, r.site, attempt)
		if err != nil {
			return fmt.Errorf("waiting for %w", err)
		}
		for _, line := range reply.Lines {
			move.Note(actions.Note{Text: line})
		}
		switch {
		case reply.State == wire.RejoinDone:
			return nil
		case reply.State != wire.RejoinRunning:
			return actions.Permanent(fmt.Errorf("the guard at %s: %s", r.site, reply.Error))
		case time.Since(began) > tellEvery:
			return errors.New("the guard at " + r.site + " is at work: " + cmp.Or(reply.Progress, "making its plan"))
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(askEvery):
		}
	}
}

func (r rejoin) Verify(ctx context.Context, move actions.Move) (string, error) {
	return r.Step.Verify(ctx, r.aim(move))
}
