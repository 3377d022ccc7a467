package wayback

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"failover-monitor/actions"
)

// restore is a Restorer's step, kept from acting until that is safe.
type restore struct {
	actions.Step
	of string
	// serves is true if it stops workloads. It then waits until every route has pointed away for linger.
	serves bool
	routes []actions.Stage
	linger time.Duration
}

const nothingKept = "nothing to put back"

func (r restore) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	if len(move.Kept) == 0 {
		return actions.Plan{Facts: []string{nothingKept + " so far"}}, nil
	}
	plan, err := r.Step.Plan(ctx, move)
	if r.serves && r.linger > 0 {
		plan.Facts = append(plan.Facts, fmt.Sprintf("first, clients get %s to leave %s", r.linger, move.From))
	}
	// The way home must not depend on the site that we leave.
	if err != nil {
		plan.Findings = append(plan.Findings, actions.Finding{Text: err.Error(), Cure: "The run will stop there until that is mended."})
	}
	for i := range plan.Findings {
		plan.Findings[i].Warning = true
	}
	return plan, nil
}

func (r restore) Apply(ctx context.Context, move actions.Move) error {
	if move.Memo == "" && len(move.Kept) > 0 {
		err := r.due(ctx, move)
		if err == nil {
			err = r.Step.Apply(ctx, move)
		}
		var found string
		if err == nil {
			found, err = r.Step.Verify(ctx, move)
		}
		if err == nil {
			err = move.Remember(cmp.Or(found, "put back"))
		}
		if err != nil {
			return err
		}
	}
	// Or a later failback would undo what people have changed since.
	if len(move.Kept) > 0 {
		return errors.Join(move.Keep(move.From, nil), move.Keep(move.To, nil))
	}
	return nil
}

func (r restore) Verify(_ context.Context, move actions.Move) (string, error) {
	switch {
	case move.Memo != "":
		return move.Memo, nil
	case len(move.Kept) > 0:
		return "", errors.New("not put back yet")
	}
	return nothingKept, nil
}

// due fails until what the step waits for has happened.
func (r restore) due(ctx context.Context, move actions.Move) error {
	moved := move.Run.Errand.Home
	for _, step := range move.Run.Steps {
		inMove := step.Aside == "" && (step.Role.Changes() || step.Role == actions.Prove)
		if needed := step.Name == r.of || step.Of == r.of || (r.serves && inMove); needed && step.Status == actions.Failed {
			return actions.Permanent(fmt.Errorf("it waits for the step %s", step.Name))
		}
		if step.Role == actions.Route && step.EndedAt.After(moved) {
			moved = step.EndedAt
		}
	}
	if until := moved.Add(r.linger); time.Now().Before(until) {
		return &actions.Failure{Err: fmt.Errorf("waiting until %s UTC for clients to leave %s", until.UTC().Format(time.TimeOnly), move.From), RetryAfter: time.Until(until)}
	}
	for _, route := range r.routes {
		theirs := move
		theirs.Step, theirs.Kept, theirs.Baseline = route.Name, move.Run.Kept[route.Name], nil
		// Only some steps can read their effect back. A person who skips one has moved the traffic some other way.
		if !route.Step.Traits().Audited || recordOf(theirs).Status == actions.Skipped {
			continue
		}
		if _, err := route.Step.Verify(ctx, theirs); err != nil {
			return fmt.Errorf("%s may still have traffic, by the step %s: %w", move.From, route.Name, err)
		}
	}
	return nil
}
