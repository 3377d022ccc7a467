// Package seat is a monitor's place among others: whether it leads, what the others' votes are, and
// where a request goes. A monitor sits alone or on etcd, and nothing outside this package asks which.
package seat

import (
	"context"
	"errors"
	"log/slog"

	"failover-monitor/breaker"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/cluster"
	"failover-monitor/internal/monitor/estate"
	"failover-monitor/internal/monitor/observe"
)

// Seat is called from the monitor's turns, one at a time, except where a method says otherwise.
type Seat interface {
	// Store is where the service's state is kept.
	Store() *breaker.Breaker
	// Join takes part until leave is called. It calls changed whenever Catch may have news, and serve for another monitor's request.
	Join(changed func(), serve cluster.Handler) (leave func())
	// Catch takes in what the others have done. Unless busy, it adopts a latch that only a member has.
	Catch(active string, busy bool) News
	View() View

	// Vote publishes this monitor's verdict on its last round, and Count completes a verdict with the others'.
	Vote(e *estate.Estate, last observe.Judged)
	Count(e *estate.Estate, j observe.Judged) observe.Judged
	// HandOver passes the lead to a monitor that can do what this one cannot, and reports whether it does.
	HandOver(ctx context.Context, e *estate.Estate, last observe.Judged) bool
	// Transfer passes it at a person's word. It calls last while this monitor may still write.
	Transfer(ctx context.Context, to string, last func()) error
	// SharePages keeps the open pages where the next leader finds them.
	SharePages()
	// Proof returns what shows, at any later time, that this monitor has led without a break. It is nil if no other could lead.
	Proof() func(context.Context) error

	// Forward has the leader serve a request, unless that is this monitor. It is called outside the turns.
	Forward(ctx context.Context, request []byte) (reply []byte, here bool, err error)
	// Active returns the active site as every monitor would name it, given this one's belief. It is called outside the turns.
	Active(ctx context.Context, e *estate.Estate, believed string) (string, error)
}

// News is what has changed since the last Catch.
type News struct {
	// Lead is true if this monitor has gained or lost the lead, and State if the stored state may have changed.
	Lead, State bool
}

// View is the seat at one moment.
type View struct {
	// Leads is true if this monitor is the one to act and to page.
	Leads bool
	// Term differs for each time that it has come to lead. It is zero as soon as it may have ceased to.
	Term int64
	// Leader names the one that does, if there are several and one leads.
	Leader string
	// Unled says why none can act, and Leaderless is true once that has lasted.
	Unled      string
	Leaderless bool
	// Member is this monitor's name among others, and Own begins the keys of pages that are its own.
	Member, Own string
	// Voters says what has long been wrong with each, or has "" for one that is sound. The undecided are left out.
	Voters map[string]string
	// Pages is what the leader has open, if that is another monitor.
	Pages []alert.Message
	// Cluster is for people to look at.
	Cluster *cluster.View
}

// ErrDeposed is in the error of a write or a proof that failed because another monitor may lead.
var ErrDeposed = cluster.ErrNotLeader

// The errors of Transfer that are no failure of the seat.
var (
	ErrNoVoter = errors.New("name the voter that is to lead, with --to; failover-monitor cluster list shows them")
	ErrLeads   = errors.New("it leads already")
)

// Refusal says why a request cannot be carried out now.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// New returns the seat on node or, if that is nil, the seat alone.
func New(node *cluster.Node, local *breaker.Breaker, outbox *alert.Outbox, log *slog.Logger, clean func(string) string) Seat {
	if node == nil {
		return alone{local}
	}
	return newEtcd(node, local, outbox, log, clean)
}

type alone struct{ local *breaker.Breaker }

func (a alone) Store() *breaker.Breaker                                     { return a.local }
func (alone) Join(func(), cluster.Handler) func()                           { return func() {} }
func (alone) Catch(string, bool) News                                       { return News{} }
func (alone) View() View                                                    { return View{Leads: true, Term: 1} }
func (alone) Vote(*estate.Estate, observe.Judged)                           {}
func (alone) Count(_ *estate.Estate, j observe.Judged) observe.Judged       { return j }
func (alone) HandOver(context.Context, *estate.Estate, observe.Judged) bool { return false }
func (alone) SharePages()                                                   {}
func (alone) Proof() func(context.Context) error                            { return nil }
func (alone) Forward(context.Context, []byte) ([]byte, bool, error)         { return nil, true, nil }

func (alone) Transfer(context.Context, string, func()) error {
	return Refusal("this is a single monitor; the configuration has no [cluster]")
}

func (alone) Active(_ context.Context, _ *estate.Estate, believed string) (string, error) {
	return believed, nil
}
