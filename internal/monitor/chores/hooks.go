package chores

import (
	"context"
	"fmt"
	"slices"

	"failover-monitor/actions"
	"failover-monitor/internal/monitor/estate"
	"failover-monitor/internal/monitor/snapshot"
)

// maxChanges bounds the queue behind a slow hook. The oldest changes go first.
const maxChanges = 100

// hookQueue keeps changes in order for the one goroutine that fires hooks.
type hookQueue struct {
	changes []actions.Change
	busy    bool
}

// Tell queues a change of state for the hooks.
func (c *Crew) Tell(s snapshot.Snapshot, change actions.Change) {
	if len(s.Estate.Hooks) == 0 || s.DryRun || !s.Seat.Leads {
		return
	}
	q := &c.hooks
	q.changes = append(q.changes[max(0, len(q.changes)-maxChanges+1):], change)
	q.busy = q.busy || c.Go(c.fireAll)
}

func (c *Crew) fireAll(life context.Context) {
	for busy := true; busy; {
		var change actions.Change
		var hooks []estate.Hook
		c.Turn(func(s snapshot.Snapshot) {
			q := &c.hooks
			if busy = len(q.changes) > 0 && life.Err() == nil; busy {
				change, q.changes, hooks = q.changes[0], q.changes[1:], s.Estate.Hooks
			}
			q.busy = busy
		})
		for _, hook := range hooks {
			if len(hook.On) == 0 || slices.Contains(hook.On, change.State) {
				c.fire(life, hook, change)
			}
		}
	}
}

// fire makes one attempt.
func (c *Crew) fire(life context.Context, hook estate.Hook, change actions.Change) {
	ctx, cancel := context.WithTimeout(life, hook.Timeout)
	defer cancel()
	failure := ""
	if err := hook.Fire(ctx, change); err != nil {
		failure = c.Clean(fmt.Sprintf("on the change to %s: %v", change.State, err))
	}
	if life.Err() == nil {
		c.Turn(func(snapshot.Snapshot) { c.Findings.Hooks = with(c.Findings.Hooks, hook.Name, failure) })
	}
}
