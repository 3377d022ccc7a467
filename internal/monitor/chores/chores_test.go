package chores

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/sample"
	"failover-monitor/internal/monitor/estate"
	"failover-monitor/internal/monitor/snapshot"
)

// crew returns one whose work waits until the function that it also returns is called.
func crew(t *testing.T, s snapshot.Snapshot) (*Crew, func()) {
	var queued []func(context.Context)
	c := &Crew{Host: snapshot.Host{
		Turn: func(change func(snapshot.Snapshot)) { change(s) }, Clean: sample.AsItIs,
		Go: func(work func(context.Context)) bool { queued = append(queued, work); return true },
	}}
	return c, func() {
		for ; len(queued) > 0; queued = queued[1:] {
			queued[0](t.Context())
		}
	}
}

func TestAChoreBeginsOnlyWhenItIsDueAndNotRunning(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, work := crew(t, sample.Watching())
		done := 0
		start := func() { c.start(checkChore, time.Now().Add(time.Minute), func(context.Context) { done++ }) }
		start()
		c.CheckSoon()
		start()
		work()
		expect.Equal(t, done, 1)
		for _, want := range []int{2, 2} {
			start()
			work()
			expect.Equal(t, done, want)
		}
	})
}

type hookFunc func(actions.Change) error

func (f hookFunc) Fire(_ context.Context, change actions.Change) error { return f(change) }

func TestHooksFireInOrderAndTheLastFailureIsKept(t *testing.T) {
	s := sample.Watching()
	var fired []string
	s.Estate.Hooks = []estate.Hook{{Name: "page", On: []string{"suspect", "held"}, Timeout: time.Minute, Hook: hookFunc(func(change actions.Change) error {
		fired = append(fired, change.State)
		return errors.New("exit status 1")
	})}}
	c, work := crew(t, s)
	for _, state := range []string{"watching", "suspect", "held"} {
		c.Tell(s, actions.Change{State: state})
	}
	work()
	expect.Equal(t, []any{fired, c.Findings.Hooks["page"]}, []any{[]string{"suspect", "held"}, "on the change to held: exit status 1"})
}
