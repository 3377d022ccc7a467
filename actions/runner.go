package actions

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"
)

const (
	firstBackoff = 100 * time.Millisecond
	maxBackoff   = 2 * time.Second
	// lookTimeout bounds a read of the real state outside a step's own time.
	lookTimeout = 15 * time.Second
)

// Journal keeps a run. When Save returns nil the run would survive a power cut.
type Journal interface {
	Save(run Run) error
}

// Clearance is a Gate's answer.
type Clearance struct {
	// Evidence is set when the run may go on. It is no older than one round.
	Evidence *Evidence
	// Drop says why the run should be called off. With neither, the runner asks again.
	Drop string
}

// Gate is asked before every attempt at a change, until the run has committed.
// When it has no answer yet, it waits for the next round before it returns.
type Gate func(ctx context.Context, run Run) Clearance

// Runner executes runs. It owns the order, the retries, the deadlines and the journal.
type Runner struct {
	Service   string
	Plan      []Stage
	Journal   Journal
	Gate      Gate
	Messenger Messenger
	Lease     Lease
	// Lead is set when other processes could take the run over. It is called before every attempt
	// and every irreversible change, and fails unless this one is still the one to act.
	Lead func(context.Context) error
	// Show, if set, is given the changes that need not be durable, in place of the Journal. Those are a
	// report's, until the run commits: it is safe to repeat, and the next intent is stored with its outcome.
	Show func(Run)
	// Clean is applied to all text from steps before it reaches the journal.
	Clean func(string) string
}

// Execute takes run from wherever it stands to an outcome. It returns an error, and
// leaves the run open, if ctx ends or if the journal fails before the run has
// committed. After that a failing journal does not stop it, since half a failover is
// worse, unless Lead is set: another process could then be finishing it.
func (r Runner) Execute(ctx context.Context, run Run) (Run, error) {
	e := &execution{Runner: r, run: run.Clone()}
	halted := false
	for i := range e.run.Steps {
		step := &e.run.Steps[i]
		if (step.Status == Pending || step.Status == Running) && (!halted || step.Role == Report) {
			if err := e.step(ctx, step); err != nil || e.run.Outcome == Dropped {
				return e.run, err
			}
		}
		halted = halted || (step.Status == Failed && step.Halt)
	}
	e.run.Outcome, e.run.EndedAt = Complete, time.Now()
	if slices.ContainsFunc(e.run.Steps, func(s StepRecord) bool { return s.Status == Failed }) {
		e.run.Outcome = Incomplete
	}
	return e.run, e.save()
}

// Abort drops a run that is not executing, and undoes what it has prepared. It fails, and leaves
// the run as it stands, if anything irreversible has happened or a promotion may be on its way.
func (r Runner) Abort(ctx context.Context, run Run, why string) (Run, error) {
	e := &execution{Runner: r, run: run.Clone()}
	if err := e.undo(ctx); err != nil {
		return e.run, err
	}
	e.run.Why = e.Clean(why)
	return e.run, e.dropped()
}

type execution struct {
	Runner
	run Run
	// confirmed is when this execution last saw every promotion in effect.
	confirmed time.Time
}

// journalError stops the execution, where a step's error only fails the step.
type journalError struct{ error }

func (e journalError) Unwrap() error { return e.error }

var errDropped = errors.New("the run was dropped")

func (e *execution) save() error {
	if err := e.Journal.Save(e.run.Clone()); err != nil && (!e.run.Committed || e.Lead != nil) {
		return journalError{err}
	}
	return nil
}

// saveStep is save for a change to a step's status.
func (e *execution) saveStep(record *StepRecord) error {
	if record.Role != Report || e.run.Committed || e.Show == nil {
		return e.save()
	}
	e.Show(e.run.Clone())
	return nil
}

func (e *execution) lead(ctx context.Context) error {
	if e.Lead == nil {
		return nil
	}
	if err := e.Lead(ctx); err != nil {
		return journalError{err}
	}
	return nil
}

// step takes one step to Done or Failed, or drops the run.
func (e *execution) step(ctx context.Context, record *StepRecord) error {
	result, err := e.retry(ctx, record)
	_, journal := errors.AsType[journalError](err)
	if _, unconfirmed := errors.AsType[unconfirmedError](err); unconfirmed && ctx.Err() == nil {
		record.Halt = true
		e.retract(ctx, err)
	} else if err != nil && !journal && !errors.Is(err, errDropped) && ctx.Err() == nil && !e.run.Committed {
		if record.Role == Route {
			_ = e.look(ctx) // Some names may have moved, and then so has the site.
		}
		err = e.giveBack(ctx, record, err)
	}
	switch {
	case journal:
		return err
	case errors.Is(err, errDropped):
		return e.dropped()
	case err != nil && ctx.Err() != nil:
		return ctx.Err()
	case err != nil:
		record.Status, result = Failed, err.Error()
	default:
		if record.Status = Done; record.Role == Promote {
			e.confirmed = time.Now()
		}
		// A fence that found nothing to do leaves the run free to be dropped.
		e.run.Committed = e.run.Committed || record.Crossed || record.Role == Promote || record.Role == Route
	}
	record.Result, record.EndedAt = e.Clean(result), time.Now()
	if record.StartedAt.IsZero() {
		record.StartedAt = record.EndedAt
	}
	return e.saveStep(record)
}

func (e *execution) dropped() error {
	for i := range e.run.Steps {
		if step := &e.run.Steps[i]; step.Status == Running {
			step.Status, step.Result = Pending, ""
		}
	}
	e.run.Outcome, e.run.EndedAt = Dropped, time.Now()
	return e.save()
}

// retry is the one retry loop. Time spent waiting for evidence is not the step's.
func (e *execution) retry(ctx context.Context, record *StepRecord) (string, error) {
	stage, err := e.stage(record)
	if err != nil {
		return "", err
	}
	left, backoff := stage.Timeout, firstBackoff
	var last error
	for {
		err := e.clear(ctx, record)
		start, applied := time.Now(), err == nil
		if applied {
			var result string
			if result, err = e.attempt(ctx, stage, record, left); err == nil {
				return result, nil
			}
		}
		left -= time.Since(start)
		// An attempt that the deadline cut short says less than the one before it.
		if last == nil || left > 0 {
			last = err
		}
		failure, _ := errors.AsType[*Failure](err)
		_, journal := errors.AsType[journalError](err)
		if journal || errors.Is(err, errDropped) || ctx.Err() != nil || (failure != nil && failure.Permanent) {
			return "", err
		}
		pause := backoff
		if failure != nil {
			pause = max(pause, failure.RetryAfter)
		}
		if left -= pause; left <= 0 {
			return e.lastLook(ctx, stage, record, applied, last)
		}
		e.progress(record, err)
		select {
		case <-ctx.Done():
			return "", ctx.Err()
		case <-time.After(pause):
		}
		backoff = min(2*backoff, maxBackoff)
	}
}

// stage finds the step that the run began with.
func (e *execution) stage(record *StepRecord) (Stage, error) {
	stage, ok := find(e.Plan, record.Name)
	if !ok || stage.Digest != record.Digest {
		return stage, errors.New("the configuration of this step has changed since the run began; " +
			"failover-monitor resume runs it as it is now configured")
	}
	return stage, nil
}

func (e *execution) attempt(ctx context.Context, stage Stage, record *StepRecord, limit time.Duration) (string, error) {
	if err := e.lead(ctx); err != nil {
		return "", err
	}
	fencing := record.Role == Promote && e.run.Evidence.answered() && !record.Fencing
	if record.Status != Running || fencing {
		if record.Status != Running {
			record.Status, record.Attempted, record.StartedAt, record.Result = Running, true, time.Now(), ""
		}
		record.Fencing = record.Fencing || fencing
		if err := e.saveStep(record); err != nil {
			return "", err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	if err := e.confirm(ctx, record); err != nil {
		return "", err
	}
	if record.Role == Fence {
		if err := e.drain(ctx, record); err != nil {
			return "", err
		}
	}
	move := e.move(record)
	move.Cross = func() error { return e.cross(ctx, record, record.Order) }
	move.Place = func(order Order) error { return e.cross(ctx, record, &order) }
	if err := stage.Step.Apply(ctx, move); err != nil {
		if failure, ok := errors.AsType[*Failure](err); ok && failure.Declined && !move.Crossed {
			return "", cmp.Or(e.withdraw(record), err)
		}
		return "", err
	}
	return stage.Step.Verify(ctx, e.move(record))
}

// lastLook decides a step whose time is up. Its last call may have done the work and lost the reply.
func (e *execution) lastLook(ctx context.Context, stage Stage, record *StepRecord, applied bool, last error) (string, error) {
	_, unconfirmed := errors.AsType[unconfirmedError](last)
	if failure, _ := errors.AsType[*Failure](last); applied && !unconfirmed && record.Role.Changes() && (failure == nil || failure.RetryAfter == 0) {
		ctx, cancel := context.WithTimeout(ctx, min(lookTimeout, stage.Timeout))
		defer cancel()
		if result, err := stage.Step.Verify(ctx, e.move(record)); err == nil {
			return result, nil
		}
	}
	return "", fmt.Errorf("not done within %s: %w", stage.Timeout, last)
}

// progress shows why a step is still running. Nothing depends on it being durable.
func (e *execution) progress(record *StepRecord, err error) {
	if text := e.Clean(err.Error()); text != record.Result {
		record.Result = text
		_ = e.save()
	}
}

func (e *execution) move(record *StepRecord) Move {
	owner, kept := cmp.Or(record.Of, record.Name), map[string]json.RawMessage{}
	maps.Copy(kept, e.run.Kept[owner])
	return Move{
		Service: e.Service, Step: record.Name, Baseline: record.Baseline, Memo: record.Memo,
		From: e.run.From, To: e.run.To, Evidence: e.run.Evidence, Run: e.run.Clone(), Crossed: record.Crossed, Order: record.Order, Messenger: e.Messenger, Lease: e.Lease,
		Remember: func(memo string) error {
			record.Memo = memo
			return e.save()
		},
		Kept: kept,
		Keep: func(site string, found json.RawMessage) error {
			if kept[site] = found; found == nil {
				delete(kept, site)
			}
			e.run.keep(owner, maps.Clone(kept))
			return e.save()
		},
		Note: func(notes ...Note) {
			before := len(record.Notes)
			for _, note := range notes {
				if note.Text = e.Clean(note.Text); !slices.Contains(record.Notes, note) {
					record.Notes = append(record.Notes, note)
				}
			}
			if len(record.Notes) > before {
				_ = e.save() // The outcome's save reports a failing journal.
			}
		},
	}
}
