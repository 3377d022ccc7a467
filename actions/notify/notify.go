// Package notify is the step that pages that a run has begun.
package notify

import (
	"context"
	"strings"
	"time"

	"failover-monitor/actions"
)

// patience is the longest that a page may delay the run. It is retried from disk afterwards.
const patience = 3 * time.Second

// Settings has no keys: the channels are in [pagerduty] and [slack].
type Settings struct{}

// Build implements actions.Settings.
func (*Settings) Build([]actions.Site) (actions.Step, []actions.Problem) { return step{}, nil }

type step struct{}

func (step) Traits() actions.Traits { return actions.Traits{Role: actions.Report, Timeout: patience} }

// Plan does not try the channels. A check does that whether or not the plan has this step.
func (step) Plan(_ context.Context, move actions.Move) (actions.Plan, error) {
	if channels := move.Messenger.Channels(); len(channels) > 0 {
		return actions.Plan{Changes: []string{"tell " + strings.Join(channels, " and ")}}, nil
	}
	return actions.Plan{Changes: []string{"log that the run has begun; no channel is configured"}}, nil
}

func (step) Apply(context.Context, actions.Move) error { return nil }

// Verify sends the page, because delivery is the only state there is to read back.
func (step) Verify(ctx context.Context, move actions.Move) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := move.Messenger.Announce(ctx, move.Run); err != nil {
		return "not delivered yet: " + err.Error(), nil // The outbox retries, and pages about a failing channel.
	}
	if channels := move.Messenger.Channels(); len(channels) > 0 {
		return "told " + strings.Join(channels, " and "), nil
	}
	return "logged; no channel is configured", nil
}
