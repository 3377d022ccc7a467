// Package budget keeps the monitor within the rate limit of a service that locks out whoever exceeds it.
//
// Calls are counted as they are made, and none is ever held back. What waits is the next
// attempt, so one that works runs at full speed. Checks and audits have a share of their
// own, and cannot spend a failover's.
package budget

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"failover-monitor/actions"
	"failover-monitor/internal/remote"
)

// Share is a number of calls that may be made at once, and the time in which one more is earned.
type Share struct {
	Calls int
	Every time.Duration
}

func (s Share) limiter() *rate.Limiter { return rate.NewLimiter(rate.Every(s.Every), s.Calls) }

type account struct{ runs, chores *rate.Limiter }

// accounts has the account of each service, which outlives a reload and is shared by its steps.
var accounts sync.Map

// Budget is one step's use of a service's account.
type Budget struct {
	account
	doubts *rate.Limiter
	mu     sync.Mutex
	seen   map[question]answer
}

type question struct {
	to     string
	survey bool
}

type answer struct {
	plan actions.Plan
	err  error
	at   time.Time
}

// New returns a budget that draws on the same account as every other for that service.
func New(service string, runs, chores Share) *Budget {
	shared, _ := accounts.LoadOrStore(service, account{runs.limiter(), chores.limiter()})
	return &Budget{account: shared.(account), doubts: Share{3, time.Minute}.limiter(), seen: map[question]answer{}}
}

type choreKey struct{}

type meter struct {
	account
	base http.RoundTripper
}

func (m meter) RoundTrip(request *http.Request) (*http.Response, error) {
	share := m.runs
	if request.Context().Value(choreKey{}) != nil {
		share = m.chores
	}
	share.Reserve() // The balance may go below zero.
	return m.base.RoundTrip(request)
}

// Client returns a client for remote.Call whose requests are counted.
func (b *Budget) Client() *http.Client { return remote.Client(meter{b.account, remote.Transport()}) }

// Wait returns once runs are no longer in debt.
func (b *Budget) Wait(ctx context.Context) error {
	debt := -b.runs.Tokens()
	if debt <= 0 {
		return nil
	}
	// Not the limiter's Wait: its early error would take the place of the one that ran up the debt.
	select {
	case <-time.After(time.Duration(debt / float64(b.runs.Limit()) * float64(time.Second))):
		return nil
	case <-ctx.Done():
		return fmt.Errorf("waiting so as to stay within the service's rate limit: %w", ctx.Err())
	}
}

// Doubt makes a refusal worth another attempt, a few times. A token that has always worked, or a
// record that has always been there, is likelier to have met a fault of the service than to have gone just now.
func (b *Budget) Doubt(err error) error {
	if b.doubts.Allow() {
		return remote.Retry(err)
	}
	return err
}

// Plan calls plan, except for a check or an audit whose share is spent. That gets the
// last answer again, since none at all would resolve a page whose cause still stands.
func (b *Budget) Plan(ctx context.Context, move actions.Move, plan func(context.Context, actions.Move) (actions.Plan, error)) (actions.Plan, error) {
	if !move.Survey && move.Run.Kind != "" {
		return plan(ctx, move)
	}
	asked := question{move.To, move.Survey}
	b.mu.Lock()
	last, known := b.seen[asked]
	b.mu.Unlock()
	if known && b.chores.Tokens() < 0 {
		old := clone(last.plan)
		old.Unproven = append(old.Unproven, fmt.Sprintf("that nothing has changed in the last %s: looking again would use calls that a failover may need",
			time.Since(last.at).Round(time.Second)))
		return old, last.err
	}
	fresh, err := plan(context.WithValue(ctx, choreKey{}, true), move)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.seen[asked] = answer{clone(fresh), err, time.Now()}
	return fresh, err
}

func clone(p actions.Plan) actions.Plan {
	p.Changes, p.Facts, p.Findings, p.Unproven = slices.Clone(p.Changes), slices.Clone(p.Facts), slices.Clone(p.Findings), slices.Clone(p.Unproven)
	return p
}
