package monitor

import (
	"context"
	"fmt"
	"slices"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/alert"
)

// maxChanges bounds the queue behind a slow hook. The oldest changes go first.
const maxChanges = 100

// Hook is told of changes of state. Nothing waits for it.
type Hook struct {
	Name string
	// On lists the states that fire it. Empty means all.
	On      []string
	Timeout time.Duration
	actions.Hook
}

// hookQueue keeps changes in order for the one goroutine that fires hooks.
type hookQueue struct {
	changes []actions.Change
	busy    bool
}

func (m *Monitor) fireHooks(change actions.Change) {
	if len(m.estate.Hooks) == 0 || m.opts.DryRun != nil || !m.leads() || m.life.Err() != nil {
		return
	}
	q := &m.hooks
	q.changes = append(q.changes[max(0, len(q.changes)-maxChanges+1):], change)
	if q.busy {
		return
	}
	q.busy = true
	m.work.Go(func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		for len(q.changes) > 0 && m.life.Err() == nil {
			change := q.changes[0]
			q.changes = q.changes[1:]
			for _, hook := range m.estate.Hooks {
				if len(hook.On) == 0 || slices.Contains(hook.On, change.State) {
					m.fire(hook, change)
				}
			}
		}
		q.busy = false
	})
}

// fire makes one attempt, without the lock that it is called with.
func (m *Monitor) fire(hook Hook, change actions.Change) {
	ctx, cancel := context.WithTimeout(m.life, hook.Timeout)
	defer cancel()
	m.mu.Unlock()
	err := hook.Fire(ctx, change)
	m.mu.Lock()
	if m.life.Err() == nil {
		m.pageWhen(err != nil, alert.Message{
			Key: "hook_failed/" + hook.Name, Summary: m.clean(fmt.Sprintf("The hook %s failed on the change to %s: %v", hook.Name, change.State, err)),
			Cure: "Do its work by hand; it is not retried. The page resolves when it next succeeds.",
		}, "faults.md#hook_failed")
	}
}
