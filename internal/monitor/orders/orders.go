// Package orders is what a person may order now, and why not. Its rules read a snapshot and a fresh round, and change nothing.
package orders

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/duration"
	"failover-monitor/internal/monitor/observe"
	"failover-monitor/internal/monitor/readiness"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/snapshot"
)

// Deed is what an order does.
type Deed int

// The deeds.
const (
	// Nothing is for a request that is met already.
	Nothing Deed = iota
	// Begin and Reopen execute Order.Run, as a new run or as the latched one.
	Begin
	Reopen
	// Abort drops the latched run, and then stores Order.Pause unless that is zero.
	Abort
	// Fence and Lift put the fence on the database at Order.Site, and take it off.
	Fence
	Lift
	// SetPause stores Order.Pause. The zero one lifts it.
	SetPause
	Reset
	Transfer
)

// Order is a request that may be carried out.
type Order struct {
	Deed  Deed
	Run   actions.Run
	Pause record.Pause
	Site  string
	// Message tells of the deed once it is done. A new run's is written when that has its ID.
	Message  string
	Overrode []decide.Finding
}

// Steers reports whether the order needs the latched run to stand still.
func (o Order) Steers() bool { return o.Deed == Reopen || o.Deed == Abort || o.Deed == Lift }

// Result is the answer to an order that has been carried out.
func (o Order) Result() Result {
	result := Result{Message: o.Message, Overrode: readiness.HoldsOf(o.Overrode), Run: o.Run.ID}
	if len(o.Overrode) > 0 {
		result.Message += " Holds overridden: " + strings.Join(forced(nil, o.Overrode), ", ") + "."
	}
	return result
}

// Case is what a request is judged on.
type Case struct {
	Request
	// Asked is the state when the request came, and Now the state after Look, a round of its own if it needs one.
	Asked, Now snapshot.Snapshot
	Look       observe.Judged
	// Plan is the rehearsal of a switchover, once there is one.
	Plan readiness.Rehearsal
}

// meeting is what a command does on meeting a run in progress.
type meeting int

const (
	ignores meeting = iota
	yields
	steers // until the run commits
)

type rule struct {
	decide func(Case) (Order, error)
	looks  bool
	meets  meeting
}

var rules = map[string]rule{
	"failover":   {move, true, steers},
	"switchover": {move, true, yields},
	"failback":   {move, true, yields},
	"drill":      {move, true, yields},
	"approve":    {approve, true, yields},
	"resume":     {resume, true, steers},
	"abort":      {abort, true, steers},
	"reset":      {reset, true, yields},
	"fence":      {fence, true, ignores},
	"pause":      {pause, false, ignores},
	"unpause":    {unpause, false, ignores},
	"transfer":   {transfer, false, ignores},
}

// Looks reports whether the request is judged on a round of its own.
func (r Request) Looks() bool { return rules[r.Command].looks }

// Admit refuses a valid request that no round could help, which spares the look.
func Admit(r Request, s snapshot.Snapshot) error {
	switch meets := rules[r.Command].meets; {
	case r.Moves() && r.To != "" && !s.Estate.Has(r.To):
		return &BadRequestError{fmt.Sprintf("name the site to go to: --to %s or --to %s", s.Estate.Primary, s.Estate.Standby)}
	case r.Command == "approve" && s.Last.Verdict.Reason != decide.AwaitingApproval:
		return noApproval(s)
	case meets == ignores || joins(r, s):
	case s.Steering:
		return ErrBusy
	case s.Executing && s.Run.Aside() == actions.After && r.Command == "resume": // A rebuild may never end.
	case s.Executing && s.Run.Aside() == actions.After:
		return refusef("run %s is in progress; follow it with failover-monitor status, or give its step up with failover-monitor resume --skip STEP", s.Run.ID)
	case s.Executing && (s.Phase() == record.Committed || s.Moved()):
		return refusef("run %s is in progress, and past the point of no return; follow it with failover-monitor status", s.Run.ID)
	case s.Executing && meets == yields:
		return refusef("run %s is in progress; follow it with failover-monitor status, or stop it with failover-monitor abort", s.Run.ID)
	}
	return nil
}

// ErrBusy refuses an order while another has the run.
var ErrBusy = refusef("another order is being carried out; ask again in a moment")

// Decide returns the order that a request amounts to, or why it is refused.
func Decide(c Case) (Order, error) {
	identity := func(s snapshot.Snapshot) string {
		if s.Latch == nil {
			return ""
		}
		return s.Latch.Run + " at " + s.Active()
	}
	if err := Admit(c.Request, c.Now); err != nil {
		return Order{}, err
	}
	if joins(c.Request, c.Now) {
		return Order{Run: *c.Now.Run, Message: fmt.Sprintf("Run %s has gone on by itself.", c.Now.Run.ID)}, nil
	}
	if (c.Looks() && identity(c.Asked) != identity(c.Now)) || (c.after != "" && (c.Now.Sequel(c.Now.At) == nil || c.Now.Run.ID != c.after)) {
		return Order{}, refusef("the breaker changed meanwhile; look at failover-monitor status and ask again")
	}
	return rules[c.Command].decide(c)
}

// standing returns the holds that a request does not override. A switchover promises to lose nothing.
func (r Request) standing(holds []decide.Finding) []decide.Finding {
	return slices.DeleteFunc(slices.Clone(holds), func(f decide.Finding) bool {
		if f.Reason == decide.WouldDiscard {
			return r.DiscardData
		}
		return r.Force && (!r.Moves() || r.Command == "failover" || (f.Reason != notLossless && f.Reason != decide.StandbyNotReady))
	})
}

// unless returns an order that overrides holds, or a refusal that begins with text if one of them stands.
func (c Case) unless(holds []decide.Finding, text string, order Order) (Order, error) {
	if standing := c.standing(holds); len(standing) > 0 {
		return Order{}, &RefusedError{text, readiness.HoldsOf(standing)}
	}
	order.Overrode = holds
	return order, nil
}

// forced adds the reasons of holds to those that have been overridden.
func forced(reasons []string, holds []decide.Finding) []string {
	reasons = slices.Clone(reasons)
	for _, hold := range holds {
		if !slices.Contains(reasons, string(hold.Reason)) {
			reasons = append(reasons, string(hold.Reason))
		}
	}
	return reasons
}

func (c Case) pauseFor(length time.Duration) record.Pause {
	now := c.Now.At.Round(0)
	return record.Pause{At: now, Until: now.Add(length), By: c.By, Reason: c.Reason}
}

func pause(c Case) (Order, error) {
	length, _ := duration.Parse(c.For) // Validate has.
	order := Order{Deed: SetPause, Pause: c.pauseFor(length)}
	order.Message = "Paused until " + order.Pause.Ends() + ". Probes and pages go on."
	switch phase := c.Now.Phase(); {
	case phase == record.Preparing && c.Now.UnderWay():
		order.Message += " Run " + c.Now.Run.ID + " is being dropped."
	case phase == record.Preparing:
		order.Message += " Run " + c.Now.Run.ID + " is dropped when the daemon starts, or now by failover-monitor abort."
	case phase.Open():
		order.Message += " Run " + c.Now.Run.ID + " is past the point of no return, and goes on."
	}
	if run := c.Now.Run; run != nil && run.Errand != nil && !run.Errand.Back && run.Errand.Ended == "" {
		order.Message += " The drill will not come back by itself; failover-monitor failback brings it back."
	}
	return order, nil
}

func unpause(c Case) (Order, error) {
	if !c.Now.Pause.Stands(c.Now.At) {
		return Order{Message: "The monitor is not paused."}, nil
	}
	return Order{Deed: SetPause, Message: "The pause is lifted."}, nil
}

func transfer(c Case) (Order, error) {
	if (c.Now.Executing || c.Now.Steering) && c.Now.Run != nil {
		return Order{}, refusef("run %s is in progress; stopping this member would make another take it over", c.Now.Run.ID)
	}
	return Order{Deed: Transfer, Message: "The lead goes to " + c.To + "."}, nil
}
