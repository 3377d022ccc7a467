package actions

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"
)

// clear returns nil when the step may be attempted: it changes nothing, the run has committed,
// a promotion is on its way, or the gate has fresh evidence. It returns errDropped once the gate
// has called the run off and the real state shows that nothing irreversible happened.
func (e *execution) clear(ctx context.Context, record *StepRecord) error {
	// In a plan with nothing irreversible, it is putting the other site to rest that cannot be taken back.
	e.run.Committed = e.run.Committed || (record.Aside == After && e.run.arrived())
	if e.run.Committed && record.Crossed && e.takenBack(ctx, record) {
		if err := e.save(); err != nil {
			return err
		}
	}
	for record.Role.Changes() && !e.run.Committed {
		// If we cannot tell, going on is still safe: Apply reads the real state too.
		if err := e.look(ctx); e.run.Committed {
			return e.save()
		} else if err == nil && e.run.Asked() {
			return nil
		}
		switch clearance := e.Gate(ctx, e.run.Clone()); {
		case ctx.Err() != nil:
			return ctx.Err()
		case clearance.Evidence != nil:
			e.run.Evidence = *clearance.Evidence
			return nil
		case clearance.Drop != "":
			return e.drop(ctx, clearance.Drop)
		}
	}
	return nil
}

// drainTimeout bounds the gentle way out. A primary too sick to be drained is what a Fence step is for.
const drainTimeout = 30 * time.Second

// drain saves the writes of an old primary that still answers, before fence cuts it off.
// A switchover does not go on without them; a failover does, and says so.
func (e *execution) drain(ctx context.Context, fence *StepRecord) error {
	if !e.run.Evidence.answered() || e.run.Drained != "" {
		return nil
	}
	for i := range e.run.Steps {
		record := &e.run.Steps[i]
		stage, _ := e.stage(record)
		drainer, ok := stage.Step.(Drainer)
		if !ok || !record.left() {
			continue
		}
		record.Attempted, record.Fencing = true, true // So that dropping the run undoes it.
		if err := e.save(); err != nil {
			return err
		}
		deadline, _ := ctx.Deadline()
		draining, cancel := context.WithTimeout(ctx, min(drainTimeout, time.Until(deadline)/2))
		err := drainer.Drain(draining, e.move(record))
		if cancel(); err != nil && (e.run.Kind == Switchover || ctx.Err() != nil) {
			return err
		}
		if e.run.Drained = Done; err != nil {
			e.run.Drained = Failed
			e.move(fence).Note(Note{Warning: true, Lossy: true, Text: "the old primary could not be drained first, so its last writes may be lost: " + err.Error()})
		}
	}
	return e.save()
}

// cross is Move.Cross and Move.Place.
func (e *execution) cross(ctx context.Context, record *StepRecord, order *Order) error {
	if !e.run.Committed {
		clearance := e.Gate(ctx, e.run.Clone())
		if clearance == (Clearance{}) { // It has waited for a new round.
			clearance = e.Gate(ctx, e.run.Clone())
		}
		now, before := clearance.Evidence, e.run.Evidence
		if now == nil || now.Fence != before.Fence || now.Leaky != before.Leaky || now.Lossy != before.Lossy {
			return errors.New("the evidence changed while the step was preparing")
		}
		e.run.Evidence = *now
	}
	if err := e.confirm(ctx, record); err != nil {
		return err
	}
	if err := e.lead(ctx); err != nil {
		return err
	}
	before := *record
	record.Crossed, record.Order = true, order
	err := e.save()
	if err != nil {
		record.Crossed, record.Order = before.Crossed, before.Order
	}
	return err
}

// look commits the run if an irreversible change that may have been made is in
// effect, and forgets a promotion that has been withdrawn. It returns an error if it cannot tell.
func (e *execution) look(ctx context.Context) error {
	return e.eachAttempted(ctx, func(ctx context.Context, step Step, record *StepRecord) error {
		if !record.Crossed {
			return nil
		}
		plan, err := step.Plan(ctx, e.move(record))
		e.run.Committed = e.run.Committed || plan.Begun
		if err == nil && plan.Withdrawn && !plan.Begun {
			return e.withdraw(record)
		}
		return err
	})
}

// withdraw records that what a step asked for is certain not to happen.
func (e *execution) withdraw(record *StepRecord) error {
	record.Crossed, record.Order = false, nil
	return e.save()
}

var (
	errCommitted = errors.New("something irreversible has happened, so the run only goes forward")
	errAsked     = errors.New("the promotion has been asked for, and may still happen")
)

// drop undoes the run and returns errDropped, unless it turns out to have committed, which gives nil.
func (e *execution) drop(ctx context.Context, why string) error {
	switch err := e.undo(ctx); {
	case e.run.Committed:
		return e.save()
	case err != nil:
		return fmt.Errorf("%s, but the run cannot be dropped: %w", why, err)
	}
	e.run.Why = e.Clean(why)
	return errDropped
}

// giveBack returns the old site its writes when a step has failed for good, if that is certain
// to be safe. A switchover, whose old site is healthy, is then dropped. It returns the step's error.
func (e *execution) giveBack(ctx context.Context, record *StepRecord, failure error) error {
	if e.run.Kind == Switchover && (record.Halt || record.Role == Fence) {
		return cmp.Or(e.drop(ctx, fmt.Sprintf("%s failed: %s", record.Name, failure)), failure)
	}
	if record.Halt {
		_ = e.undo(ctx) // A fence that stays has its own page.
	}
	return failure
}

// undo takes back what the run has prepared. It fails if the run has committed, or may yet.
func (e *execution) undo(ctx context.Context) error {
	switch err := e.look(ctx); {
	case e.run.Committed:
		return errCommitted
	case err != nil:
		return err
	case e.run.Asked():
		return errAsked
	}
	if err := e.lead(ctx); err != nil {
		return err
	}
	e.run.Drained = ""
	return e.eachAttempted(ctx, func(ctx context.Context, step Step, record *StepRecord) (err error) {
		if undoer, ok := step.(Undoer); ok {
			err = undoer.Undo(ctx, e.move(record))
		}
		record.Fencing = record.Fencing && err != nil
		return err
	})
}

func (e *execution) eachAttempted(ctx context.Context, visit func(context.Context, Step, *StepRecord) error) error {
	for i := range e.run.Steps {
		record := &e.run.Steps[i]
		if !record.Attempted || !record.Role.Irreversible() {
			continue
		}
		stage, err := e.stage(record)
		if err == nil {
			ctx, cancel := context.WithTimeout(ctx, lookTimeout)
			err = visit(ctx, stage.Step, record)
			cancel()
		}
		if err != nil {
			return fmt.Errorf("%s: %w", record.Name, err)
		}
	}
	return nil
}
