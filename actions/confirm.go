package actions

import (
	"context"
	"fmt"
	"time"
)

// justSeen is how long a proof of the promotion lets traffic move without another.
const justSeen = time.Second

// unconfirmedError is why a step did not go on from a promotion. It halts the run, whatever the step.
type unconfirmedError struct{ error }

func (e unconfirmedError) Unwrap() error { return e.error }

// confirm sees that the promotions are still in effect: always before traffic moves, and once before any
// other change. The journal says what was true, and people may have done anything while it lay on disk.
func (e *execution) confirm(ctx context.Context, next *StepRecord) error {
	due := e.confirmed.IsZero() || (next.Role == Route && time.Since(e.confirmed) > justSeen)
	if !due || (next.Role != Route && next.Role != Prepare) || !e.run.Moved() {
		return nil
	}
	for i := range e.run.Steps {
		record := &e.run.Steps[i]
		if record.Role != Promote {
			continue
		}
		// Reading is safe with other settings than the run began with.
		stage, configured := find(e.Plan, record.Name)
		var err error
		if confirmer, ok := stage.Step.(Confirmer); ok {
			err = confirmer.Confirm(ctx, e.move(record))
		} else if configured && record.Status == Done {
			_, err = stage.Step.Verify(ctx, e.move(record))
		}
		if err != nil {
			return unconfirmedError{fmt.Errorf("nothing more moves to %s: %w", e.run.To, err)}
		}
	}
	e.confirmed = time.Now()
	return nil
}

// retract corrects the journal if a promotion that it has as done has been taken back. The old site is then the active one again.
func (e *execution) retract(ctx context.Context, why error) {
	for i := range e.run.Steps {
		if record := &e.run.Steps[i]; e.takenBack(ctx, record) {
			record.Status, record.Result = Failed, e.Clean(why.Error())
		}
	}
}

// takenBack reports whether a promotion that had happened is certain to be undone, as when people have rebuilt
// the standby. It then forgets the promotion, and the run stays committed only if something else committed it.
func (e *execution) takenBack(ctx context.Context, record *StepRecord) bool {
	stage, configured := find(e.Plan, record.Name)
	if record.Role != Promote || !configured {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, lookTimeout)
	defer cancel()
	if plan, err := stage.Step.Plan(ctx, e.move(record)); err != nil || !plan.Withdrawn || plan.Begun {
		return false
	}
	record.Crossed, record.Order = false, nil
	e.run.Committed = e.run.has(func(s StepRecord) bool { return s.Crossed || (s.Role == Route && s.Status == Done) })
	return true
}
