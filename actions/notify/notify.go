// Package notify is the step that pages that a run has begun.
package notify

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/alert"
)

// patience is the longest that a page may delay the run. It is retried from disk afterwards.
const patience = 3 * time.Second

// Settings has no keys: the channels are in [pagerduty], [slack], [alertmanager] and [notify].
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
	err := move.Messenger.Announce(ctx, move.Run)
	queued, ok := errors.AsType[alert.Unawaited](err)
	if err != nil && !ok {
		return "not delivered yet: " + err.Error(), nil // The outbox retries, and pages about a failing channel.
	}
	var said []string
	if told := slices.DeleteFunc(move.Messenger.Channels(), func(name string) bool { return slices.Contains(queued, name) }); len(told) > 0 {
		said = append(said, "told "+strings.Join(told, " and "))
	}
	if ok {
		said = append(said, queued.Error())
	}
	return cmp.Or(strings.Join(said, "; "), "logged; no channel is configured"), nil
}
