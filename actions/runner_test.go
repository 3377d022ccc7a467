package actions_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/lab/expect"
)

// bench is a runner with a journal in memory and steps that record what is asked of them.
type bench struct {
	actions.Runner
	calls   []string
	saved   actions.Run
	saveErr error
	drop    string // what the gate says
}

func newBench(steps ...actions.Step) *bench {
	b := &bench{}
	b.Runner = actions.Runner{
		Journal: b, Clean: func(text string) string { return text },
		Gate: func(context.Context, actions.Run) actions.Clearance {
			if b.drop != "" {
				return actions.Clearance{Drop: b.drop}
			}
			return actions.Clearance{Evidence: &actions.Evidence{}}
		},
	}
	for _, step := range steps {
		role := step.Traits().Role
		if f, ok := step.(*fake); ok {
			f.bench = b
		}
		b.Plan = append(b.Plan, actions.Stage{Name: string(role), Step: step, Timeout: time.Minute, Halt: role == actions.Promote})
	}
	return b
}

func (b *bench) Save(run actions.Run) error {
	if b.saveErr == nil {
		b.saved = run
	}
	return b.saveErr
}

func (b *bench) start(ctx context.Context, kind actions.Kind) (actions.Run, error) {
	run := actions.Run{Kind: kind, From: "east", To: "west"}
	run.Begin(b.Plan)
	return b.Execute(ctx, run)
}

func (b *bench) run(t *testing.T) actions.Run {
	t.Helper()
	run, err := b.start(t.Context(), actions.Automatic)
	expect.OK(t, err)
	return run
}

func statuses(run actions.Run) string {
	text := string(run.Outcome) + ":"
	for _, step := range run.Steps {
		text += " " + string(step.Status)
	}
	return text
}

type fake struct {
	*bench
	role actions.Role
	done bool
	// before runs ahead of Cross, and after once the change is made.
	before, after func() error
}

func (f *fake) Traits() actions.Traits { return actions.Traits{Role: f.role} }

func (f *fake) Plan(context.Context, actions.Move) (actions.Plan, error) {
	return actions.Plan{Begun: f.done}, nil
}

func (f *fake) Apply(_ context.Context, move actions.Move) (err error) {
	if f.before != nil {
		err = f.before()
	}
	if err == nil && f.role.Irreversible() {
		err = move.Cross()
	}
	if err != nil || f.done {
		return err
	}
	f.done, f.calls = true, append(f.calls, string(f.role))
	if f.after != nil {
		return f.after()
	}
	return nil
}

func (f *fake) Verify(context.Context, actions.Move) (string, error) {
	if !f.done {
		return "", errors.New("not done")
	}
	return "verified", nil
}

func (f *fake) Undo(context.Context, actions.Move) error {
	f.calls = append(f.calls, "undo")
	return nil
}

func refuse() error { return actions.Permanent(errors.New("no")) }

func TestAFailedPromotionHaltsAllButReports(t *testing.T) {
	promote := &fake{role: actions.Promote, before: refuse}
	b := newBench(promote, &fake{role: actions.Route}, &fake{role: actions.Report})
	run := b.run(t)
	expect.Equal(t, statuses(run), "incomplete: failed pending done")
	expect.Equal(t, run.Moved(), false)

	promote.before = nil
	run.Reopen(b.Plan)
	expect.Equal(t, statuses(run), ": pending pending pending")
	run, err := b.Execute(t.Context(), run)
	expect.OK(t, err)
	expect.Equal(t, statuses(run), "complete: done done done")
}

func TestOtherFailuresContinue(t *testing.T) {
	run := newBench(&fake{role: actions.Promote}, &fake{role: actions.Check, before: refuse}, &fake{role: actions.Route}).run(t)
	expect.Equal(t, statuses(run), "incomplete: done failed done")
}

func TestIntentIsDurableBeforeTheChange(t *testing.T) {
	promote := &fake{role: actions.Promote}
	b := newBench(promote)
	promote.before = func() error { expect.Equal(t, b.saved.Steps[0].Status, actions.Running); return nil }
	promote.after = func() error { expect.Equal(t, b.saved.Steps[0].Crossed, true); return nil }
	expect.Equal(t, statuses(b.run(t)), "complete: done")
}

func TestAFailingJournalStopsARunOnlyUntilItCommits(t *testing.T) {
	promote := &fake{role: actions.Promote}
	b := newBench(promote, &fake{role: actions.Route})
	breakDisk := func() error { b.saveErr = errors.New("disk full"); return nil }
	promote.before = breakDisk
	_, err := b.start(t.Context(), actions.Automatic)
	expect.Has(t, err, "disk full")
	expect.Equal(t, b.calls, nil)

	b.saveErr, promote.before, promote.after = nil, nil, breakDisk
	expect.Equal(t, statuses(b.run(t)), "complete: done done")
}

func TestEvidenceIsCheckedAgainAfterSlowPreparation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		promote := &fake{role: actions.Promote}
		b := newBench(&fake{role: actions.Prepare}, promote)
		promote.before = func() error {
			b.drop = "healthy again"
			return nil
		}
		expect.Equal(t, statuses(b.run(t)), "dropped: done pending")
		expect.Equal(t, b.calls, []string{"prepare", "undo"})
	})
}

func TestAfterALostReplyTheRunOnlyGoesForward(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		promote := &fake{role: actions.Promote}
		b := newBench(promote, &fake{role: actions.Route})
		promote.after = func() error {
			b.drop = "healthy again"
			return errors.New("connection reset")
		}
		expect.Equal(t, statuses(b.run(t)), "complete: done done")
		expect.Equal(t, b.calls, []string{"promote", "route"})
	})
}

func TestAFailedSwitchoverIsUndone(t *testing.T) {
	b := newBench(&fake{role: actions.Promote, before: refuse}, &fake{role: actions.Route})
	run, err := b.start(t.Context(), actions.Switchover)
	expect.OK(t, err)
	expect.Equal(t, statuses(run), "dropped: pending pending")
	expect.Equal(t, b.calls, []string{"undo"})
}

func TestRetriesHonourRetryAfterAndTheDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		var at []string
		run := newBench(&fake{role: actions.Route, before: func() error {
			at = append(at, fmt.Sprint(time.Since(start)))
			return &actions.Failure{Err: errors.New("slow down"), RetryAfter: 25 * time.Second}
		}}).run(t)
		expect.Equal(t, strings.Join(at, " "), "0s 25s 50s")
		expect.Equal(t, run.Steps[0].Result, "not done within 1m0s: slow down")
	})
}

func TestWaitingForEvidenceIsNotTheStepsTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, lifts := newBench(&fake{role: actions.Promote}), time.Now().Add(time.Hour)
		open := b.Gate
		b.Gate = func(ctx context.Context, run actions.Run) actions.Clearance {
			if time.Now().Before(lifts) {
				time.Sleep(20 * time.Second)
				return actions.Clearance{}
			}
			return open(ctx, run)
		}
		expect.Equal(t, statuses(b.run(t)), "complete: done")
	})
}

func TestARunKeepsThePlanThatItBeganWith(t *testing.T) {
	b := newBench(&fake{role: actions.Promote}, &fake{role: actions.Route})
	run := actions.Run{}
	run.Begin(b.Plan)
	b.Plan[1].Digest = "edited"
	b.Plan = append(b.Plan, actions.Stage{Name: "added", Step: &fake{role: actions.Prepare, bench: b}})
	run, err := b.Execute(t.Context(), run)
	expect.OK(t, err)
	expect.Has(t, run.Steps[1].Result, "has changed since the run began")
	expect.Equal(t, b.calls, []string{"promote"})
}

func TestARunStopsWhenItCannotProveThatItLeads(t *testing.T) {
	promote := &fake{role: actions.Promote}
	b := newBench(promote, &fake{role: actions.Prepare})
	var deposed error
	b.Lead = func(context.Context) error { return deposed }
	depose := func() error { deposed = errors.New("deposed"); return nil }

	promote.before = depose
	_, err := b.start(t.Context(), actions.Automatic)
	expect.Equal(t, []any{err.Error(), b.calls}, []any{"deposed", []string(nil)})

	deposed, promote.before, promote.after = nil, nil, depose
	run, err := b.start(t.Context(), actions.Automatic)
	expect.Equal(t, []any{err.Error(), b.calls, statuses(run)}, []any{"deposed", []string{"promote"}, ": done pending"})
}

// pending is a promotion that is asked for, and comes only when the test says so.
type pending struct {
	fake
	withdrawn bool
}

func (p *pending) Plan(context.Context, actions.Move) (actions.Plan, error) {
	return actions.Plan{Begun: p.done, Withdrawn: p.withdrawn}, nil
}

func (p *pending) Apply(_ context.Context, move actions.Move) error {
	if !move.Crossed {
		return move.Cross()
	}
	p.drop = "healthy again"
	return nil
}

func TestAPromotionThatMayBeOnItsWayIsNeverUndone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, kind := range []actions.Kind{actions.Automatic, actions.Switchover} {
			promote := &pending{fake: fake{role: actions.Promote}}
			b := newBench(promote)
			promote.bench = b
			run, err := b.start(t.Context(), kind)
			expect.OK(t, err)
			_, err = b.Abort(t.Context(), run, "by hand")
			expect.Has(t, err, "may still happen")
			expect.Equal(t, []any{statuses(run), b.calls}, []any{"incomplete: failed", []string(nil)})

			promote.withdrawn = true
			run, err = b.Abort(t.Context(), run, "by hand")
			expect.OK(t, err)
			expect.Equal(t, []any{run.Outcome, b.calls}, []any{actions.Dropped, []string{"undo"}})
		}
	})
}

func TestTrafficMovesOnlyJustAfterThePromotionIsSeen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		promote, route := &fake{role: actions.Promote}, &fake{role: actions.Route}
		b := newBench(promote, route, &fake{role: actions.Prepare})
		route.before = func() error {
			time.Sleep(2 * time.Second)
			promote.done = false
			return nil
		}
		expect.Equal(t, []any{statuses(b.run(t)), b.calls}, []any{"incomplete: done failed pending", []string{"promote"}})
	})
}

func TestAPromotionThatWasSeenAndThenTakenBackNeedsTheGateAgain(t *testing.T) {
	promote := &pending{fake: fake{role: actions.Promote}, withdrawn: true}
	b := newBench(promote)
	promote.bench, b.drop = b, "healthy again"
	run := actions.Run{Committed: true}
	run.Begin(b.Plan)
	run.Steps[0].Status, run.Steps[0].Attempted, run.Steps[0].Crossed = actions.Running, true, true
	run, err := b.Execute(t.Context(), run)
	expect.OK(t, err)
	expect.Equal(t, statuses(run), "dropped: pending")
}
