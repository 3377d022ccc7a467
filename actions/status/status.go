// Package status is the step that posts the run's timeline.
package status

import (
	"context"
	"errors"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/report"
)

// Settings has no keys: the post goes to [slack], to [notify] and to the log.
type Settings struct{}

// Build implements actions.Settings.
func (*Settings) Build([]actions.Site) (actions.Step, []actions.Problem) { return step{}, nil }

type step struct{}

func (step) Traits() actions.Traits {
	return actions.Traits{Role: actions.Report, Timeout: 5 * time.Second}
}

func (step) Plan(context.Context, actions.Move) (actions.Plan, error) {
	return actions.Plan{Changes: []string{"log the timeline, the time to recover and the estimated data loss, and post them to any chat channel"}}, nil
}

func (step) Apply(context.Context, actions.Move) error { return nil }

// Verify posts, because delivery is the only state there is to read back.
func (step) Verify(ctx context.Context, move actions.Move) (string, error) {
	err := move.Messenger.Post(ctx, report.Text(move.Run))
	if _, queued := errors.AsType[alert.Unawaited](err); err != nil && !queued {
		return "not delivered yet: " + err.Error(), nil // The outbox retries, and pages about a failing channel.
	}
	return "posted the timeline", nil
}
