// Package actions holds the contract that every step of a plan meets, and the one
// runner that executes a plan. Each folder below it is one kind of step.
package actions

import (
	"context"
	"encoding/json"
	"time"
)

// Step changes or checks one outside system.
//
// The runner makes the step's intent durable, calls Apply and then Verify until both
// succeed or time runs out, and makes the outcome durable. It may crash between any
// two of those and begin again, and a call that failed may have done its work. So
// every method starts by reading the real state. No method retries or outlives ctx.
type Step interface {
	Traits() Traits
	// Plan changes nothing. It says what Apply would change and what is in the way.
	Plan(ctx context.Context, move Move) (Plan, error)
	// Apply makes whichever of its changes are still missing.
	Apply(ctx context.Context, move Move) error
	// Verify reads the real state back and describes it, or fails if it is not the goal.
	Verify(ctx context.Context, move Move) (string, error)
}

// Undoer is a Step that prepares its irreversible change with reversible ones.
// Undo takes those back when a run is dropped. It is safe to repeat.
type Undoer interface {
	Undo(ctx context.Context, move Move) error
}

// Drainer is a Promote step that can stop the old site's writes gently and wait until
// the new site has them all. The runner calls Drain before a Fence step cuts them off.
type Drainer interface {
	Drain(ctx context.Context, move Move) error
}

// Confirmer is a Promote step with its own test of whether traffic may follow it now. The runner
// calls Confirm, in place of Verify, before it goes on from a promotion that is more than a moment old.
type Confirmer interface {
	Confirm(ctx context.Context, move Move) error
}

// Observer is a Step that needs to know what the active site was like. While that is
// healthy, Observe is called now and then; its last result comes back as Move.Baseline.
type Observer interface {
	Observe(ctx context.Context, site string) (json.RawMessage, error)
}

// Hook is a Step that can also be told of a change of the monitor's state.
type Hook interface {
	Fire(ctx context.Context, change Change) error
}

// Change is a change of the monitor's state. Previous is empty for the first state after a start.
type Change struct {
	Service  string `json:"service"`
	State    string `json:"state"`
	Previous string `json:"previous_state"`
	Reason   string `json:"reason"`
	Sentence string `json:"sentence"`
	Active   string `json:"active_site"`
}

// Role is what a step does to production. The runner's safety rules follow from it.
type Role string

// The roles.
const (
	// Report tells people. It runs even after the run has halted.
	Report Role = "report"
	// Check only looks.
	Check Role = "check"
	// Prepare makes a change that does no harm if the run is dropped.
	Prepare Role = "prepare"
	// Fence stops the old site for good. Once it is done, the old primary no longer holds the run.
	Fence Role = "fence"
	// Promote makes the new site the one that takes writes. Its failure halts the run.
	Promote Role = "promote"
	// Route sends traffic to the new site. It comes after every Promote.
	Route Role = "route"
	// Prove shows that the new site serves. Time to recover ends with it.
	Prove Role = "prove"
)

// Irreversible reports whether a run only goes forward once such a step has taken effect.
func (r Role) Irreversible() bool { return r == Fence || r == Promote || r == Route }

// Changes reports whether such a step changes production.
func (r Role) Changes() bool { return r == Prepare || r.Irreversible() }

// Traits are the fixed facts about a step.
type Traits struct {
	Role Role
	// Timeout is the default time for all attempts together.
	Timeout time.Duration
	// Names lists the DNS names that the step moves.
	Names []string
	// Audited is true if Plan shows no change once the step is done. The monitor then pages if one reappears.
	Audited bool
	// Linger is how long after a Route step clients may still go to the old site, as by a record's TTL.
	Linger time.Duration
}

// Plan is what a step would do now.
type Plan struct {
	// Changes has a line for each change still to be made, with live values.
	Changes []string `json:"changes,omitempty"`
	// Facts has a line for each thing that needs no change.
	Facts    []string  `json:"facts,omitempty"`
	Findings []Finding `json:"findings,omitempty"`
	// Unproven has a line for each thing that the step needs, and that only a real run could show here.
	Unproven []string `json:"not_proven,omitempty"`
	// Discards is true if a Rejoiner's step would destroy, unsaved, any writes that only To has.
	Discards bool `json:"-"`
	// Begun is true if some irreversible part of the step is already in effect.
	Begun bool `json:"-"`
	// Withdrawn is true if a promotion that was asked for is certain not to happen.
	// Without it, the runner takes one that has not Begun to be on its way.
	Withdrawn bool `json:"-"`
}

// Finding is something that would fail the step or, as a warning, deserves a look.
type Finding struct {
	Warning bool   `json:"warning,omitempty"`
	Text    string `json:"text"`
	Cure    string `json:"cure"`
	// Cause tells the finding from the step's others, as in "paused/shop/api". Unlike Text it
	// stays the same for as long as the fault does, so each cause has one page.
	Cause string `json:"-"`
}

// Move is what a step is told.
type Move struct {
	// Service is the configured name, and Step the step's.
	Service, Step string
	// From names the site that we leave, and To the site that we go to.
	From, To string
	// Evidence is the newest that the run has.
	Evidence Evidence
	// Survey lets Plan look at the site that we leave too, for drift. It is never set in a run.
	Survey bool
	// Baseline is what an Observer last saw at From, or nil.
	Baseline json.RawMessage

	// Run is a copy of the journal. Outside a run it has only its Kind.
	Run Run
	// Note adds to the step's entry in the journal. Plan and Verify must not call it.
	Note func(...Note)
	// Cross must be called by Apply just before an irreversible change, which must not
	// be made if it fails. It checks that the evidence is still fresh and still says
	// the same, and makes durable that the change may follow.
	Cross func() error
	// Place is Cross for a promotion, and also makes the order durable.
	Place func(Order) error
	// Crossed is true if Cross has succeeded for this step, in any attempt, and Order is the last that was placed, or nil.
	Crossed bool
	Order   *Order
	// Remember durably sets Memo, for what the real state cannot show, such as that a command
	// has succeeded. Memo outlives a crash, and is emptied when a person reopens the run.
	Remember func(memo string) error
	Memo     string
	// Keep durably sets Kept for a site: what a Restorer found there. Apply calls it before it changes that, and adds to what is
	// kept already. Unlike Memo it passes from run to run, until a failback has restored it or the breaker is cleared.
	Keep func(site string, found json.RawMessage) error
	Kept map[string]json.RawMessage

	Messenger Messenger
	// Lease is nil outside a run, and for an estate without guards.
	Lease Lease
}

// Lease is the guards' lease, without which a site's database takes no writes. Each method is safe to repeat.
type Lease interface {
	// Hand returns once the run's new site has it, which is after the old one's has ended. Guarded is false if the new site has no guard
	// running.
	Hand(ctx context.Context, known Handover) (guarded bool, err error)
	// Return gives it back to the old site if this run has taken it away, and does not wait for that site.
	Return(ctx context.Context) (returned bool, err error)
	// Stopped returns the time by which a guard at the old site has stopped its database, or zero while that may have a lease.
	Stopped(ctx context.Context) time.Time
}

// Handover is what a step knows when it moves the lease.
type Handover struct {
	// Promoted is true if the new site's database is a primary already, and so keeps the lease even if the run is dropped.
	Promoted bool
	// Drained is true if the old one is fenced and the new one has all of its writes, so that it may be stopped without a checkpoint.
	Drained bool
}

// Messenger reaches people. A message is queued on disk and retried until it is
// delivered; each method returns once the first attempts are over or ctx ends, with
// an error if the message is still on its way.
type Messenger interface {
	// Channels names the configured channels.
	Channels() []string
	// Announce pages that the run has begun. Repeating it does not page again.
	Announce(ctx context.Context, run Run) error
	// Post sends text to the chat channel.
	Post(ctx context.Context, text string) error
}

// Settings is a step's table in the configuration. It is a pointer to a struct
// whose fields are filled by their toml tags.
type Settings interface {
	// Build validates the settings and returns the step. It reads no network.
	Build(sites []Site) (Step, []Problem)
}

// Site is what the configuration says about one site.
type Site struct {
	Name string
	// Addresses holds IP addresses in canonical form, or one host name in lower case.
	Addresses []string
	Postgres  string
	Vault     string
	// Kubeconfig is a path, and Context names a context in it.
	Kubeconfig, Context string
	// Probes maps the name of each of the site's probes to a function that fails unless it is up.
	Probes map[string]func(context.Context) error
}

// Problem is a fault in the configuration, with its cure.
type Problem struct {
	// Key is in the table of Site if that is set, and otherwise in the step's.
	Site, Key string
	Text      string
}

// Failure classifies an error for the runner. Any other error is retried.
type Failure struct {
	Err error
	// Permanent means that another attempt would fail the same way, or do harm.
	Permanent bool
	// Declined means that a request for a promotion was answered with a refusal, so that nothing will come of it.
	Declined bool
	// RetryAfter is how long the service asked us to wait.
	RetryAfter time.Duration
}

func (f *Failure) Error() string { return f.Err.Error() }
func (f *Failure) Unwrap() error { return f.Err }

// Permanent marks err as not worth another attempt.
func Permanent(err error) error { return &Failure{Err: err, Permanent: true} }
