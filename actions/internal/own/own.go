// Package own is what exec and webhook share: how work that the user defines takes part in a run.
package own

import (
	"context"
	"errors"
	"slices"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/setup"
)

// Facts describe a run to a command or a webhook.
type Facts struct {
	Service string `json:"service"`
	Run     string `json:"run"`
	Kind    string `json:"kind"`
	Step    string `json:"step"`
	From    string `json:"from"`
	To      string `json:"to"`
	Reason  string `json:"reason"`
}

// FactsOf returns the facts of a move.
func FactsOf(move actions.Move) Facts {
	return Facts{move.Service, move.Run.ID, string(move.Run.Kind), move.Step, move.From, move.To, move.Run.Reason}
}

// Step is a step whose work the user defines.
type Step struct {
	Role  actions.Role
	Sites []actions.Site
	// Do does the work, and Describe says what it would do.
	Do       func(context.Context, actions.Move) error
	Describe func(context.Context, actions.Move) (actions.Plan, error)
	// Check, which may be nil, fails unless the work is done.
	Check func(context.Context, actions.Move) error
}

// ErrNotYet is in the error of a Check that got an answer, and the answer was no.
var ErrNotYet = errors.New("not verified")

const succeeded = "succeeded"

// Traits implements actions.Step.
func (o Step) Traits() actions.Traits { return actions.Traits{Role: o.Role, Timeout: time.Minute} }

// Plan implements actions.Step. Without a Check, work that may have begun is taken to have.
func (o Step) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	if !move.Crossed {
		return o.Describe(ctx, move)
	}
	if o.Check == nil || move.Memo == succeeded {
		return actions.Plan{Begun: true}, nil
	}
	err := o.Check(ctx, move)
	if errors.Is(err, ErrNotYet) {
		return actions.Plan{}, nil
	}
	return actions.Plan{Begun: err == nil}, err
}

// Skipped is for a Check that passes before the move. Apply would then do nothing, and report success.
// That is sound for work that may be done ahead, but no site is fenced, promoted or routed to ahead.
func (o Step) Skipped(ctx context.Context, move actions.Move) []actions.Finding {
	down := func(site actions.Site) bool {
		return site.Name == move.From && len(site.Probes) > 0 && !setup.Answers(ctx, site)
	}
	// In an outage a fence may rightly find its site stopped.
	if !move.Survey || !o.Role.Irreversible() || (o.Role == actions.Fence && slices.ContainsFunc(o.Sites, down)) {
		return nil
	}
	return []actions.Finding{{
		Cause: "verified", Text: "it verifies already, although " + move.From + " is active, so a failover would skip its work",
		Cure: `Make its verification fail until the work is done, or remove what an earlier run left. Work that may be done ahead has role = "prepare".`,
	}}
}

// Apply implements actions.Step. The work is not repeated once it has succeeded or is seen to be done.
func (o Step) Apply(ctx context.Context, move actions.Move) error {
	if move.Memo == succeeded || (o.Check != nil && o.Check(ctx, move) == nil) {
		return nil
	}
	if o.Role.Irreversible() {
		if err := move.Cross(); err != nil {
			return err
		}
	}
	if err := o.Do(ctx, move); err != nil {
		return err
	}
	return move.Remember(succeeded)
}

// Verify implements actions.Step.
func (o Step) Verify(ctx context.Context, move actions.Move) (string, error) {
	switch {
	case o.Check != nil:
		return "verified", o.Check(ctx, move)
	case move.Memo != succeeded:
		return "", errors.New("it has not succeeded")
	}
	return "succeeded; nothing is configured to verify it", nil
}
