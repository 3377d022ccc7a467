package running

import (
	"context"
	"errors"
	"fmt"
	"time"

	"failover-monitor/internal/monitor/observe"
	"failover-monitor/internal/monitor/orders"
	"failover-monitor/internal/monitor/readiness"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/seat"
	"failover-monitor/internal/monitor/snapshot"
	"failover-monitor/internal/report"
)

// fenceTimeout bounds fencing a database outside a run, and lifting that.
const fenceTimeout = time.Minute

// Desk carries people's orders out. It is used outside the loop's turns.
type Desk struct {
	Driver *Driver
	// Refresh reads the record again, and Rearm is told of a reset. Both are called in a turn.
	Refresh, Rearm func()
	// Bench prepares to plan after a look.
	Bench func(context.Context, observe.Judged) readiness.Bench
}

// Do looks, decides, and then decides again at the moment that it acts.
func (k Desk) Do(ctx context.Context, request orders.Request) (result orders.Result, err error) {
	d, c := k.Driver, orders.Case{Request: request, Asked: k.now()}
	if err := orders.Admit(request, c.Asked); err != nil {
		return result, err
	}
	if request.Looks() {
		c.Look = d.Peek(ctx)
	}
	c.Now = k.now()
	if request.Moves() {
		if result, err = k.rehearse(ctx, &c); err != nil || request.DryRun {
			return result, err
		}
	}
	order, err := orders.Decide(c)
	if err != nil {
		return result, err
	}
	steers := order.Steers()
	if steers {
		release, ok := d.Steer()
		if !ok {
			return result, orders.ErrBusy
		}
		defer release()
	}
	d.Turn(func(snapshot.Snapshot) {
		k.Refresh()
		c.Now = d.Now()
		c.Now.Steering = c.Now.Steering && !steers
		if order, err = orders.Decide(c); err == nil && order.Steers() != steers {
			err = orders.ErrBusy
		}
		if err = errors.Join(err, ctx.Err()); err == nil {
			result, err = k.act(ctx, c, order)
		}
	})
	if err != nil {
		return result, err
	}
	return k.actSlowly(ctx, c, order, result)
}

func (k Desk) now() (s snapshot.Snapshot) {
	k.Driver.Turn(func(snapshot.Snapshot) {
		k.Refresh()
		s = k.Driver.Now()
	})
	return s
}

// rehearse plans a dry run, or a planned move that no hold stops.
func (k Desk) rehearse(ctx context.Context, c *orders.Case) (orders.Result, error) {
	bench := k.Bench(ctx, c.Look)
	run, holds, standing, err := orders.Draft(*c)
	if err != nil || (!c.DryRun && (c.Command == "failover" || run.ID != "" || len(standing) > 0)) {
		return orders.Result{}, err
	}
	if run.ID == "" && c.Now.Run != nil {
		run.Kept = c.Now.Run.Kept
	}
	if c.Plan = bench.Rehearse(ctx, run, standing); run.Errand != nil { // Its plan says whether it would discard.
		_, holds, standing, _ = orders.Draft(*c)
		c.Plan.Holds = readiness.HoldsOf(standing)
	}
	result := orders.Result{Message: "Nothing was changed.", Plan: &c.Plan}
	if len(standing) == 0 {
		result.Overrode = readiness.HoldsOf(holds)
	}
	return result, nil
}

// act does, in a turn, the deeds that need only the record.
func (k Desk) act(ctx context.Context, c orders.Case, order orders.Order) (result orders.Result, err error) {
	d := k.Driver
	switch order.Deed {
	case orders.Begin:
		if err = d.Begin(order.Run, PersonGate(d.Host, c.Look)); err == nil {
			order.Run = *d.Record.Standing.Run
			order.Message = fmt.Sprintf("%s has begun, as run %s.", report.Title(order.Run), order.Run.ID)
		}
	case orders.Reopen:
		err = d.Reopen(order.Run, PersonGate(d.Host, c.Look))
	case orders.SetPause:
		if err = d.Record.SetPause(order.Pause); err == nil && c.Now.Phase() == record.Preparing && !order.Pause.Until.IsZero() {
			d.Stop(true)
		}
	case orders.Reset:
		if err := d.Record.Clear(); err != nil {
			return result, fmt.Errorf("%w; a file that root made must be removed by root", err)
		}
		k.Rearm()
	case orders.Transfer:
		err = d.Seat.Transfer(ctx, c.To, func() { result = k.done(c, order) })
		if errors.Is(err, seat.ErrLeads) {
			return orders.Result{Message: c.To + " leads already."}, nil
		}
		return result, Refusal(err)
	default:
		return order.Result(), nil
	}
	if err != nil {
		return result, fmt.Errorf("nothing was changed: %w", err)
	}
	return k.done(c, order), nil
}

// actSlowly does the deeds that wait for a database.
func (k Desk) actSlowly(ctx context.Context, c orders.Case, order orders.Order, result orders.Result) (orders.Result, error) {
	d := k.Driver
	switch order.Deed {
	case orders.Abort:
		var unpaused error
		err := d.Abort(ctx, fmt.Sprintf("aborted by %s: %s", c.By, c.Reason), func() {
			if !order.Pause.Until.IsZero() {
				unpaused = d.Record.SetPause(order.Pause)
			}
			result = k.done(c, order)
		})
		if err != nil {
			return orders.Result{}, &orders.RefusedError{Text: d.Clean(err.Error()) + "; see runbooks/incomplete-run.md"}
		}
		return result, unpaused
	case orders.Fence:
		if err := d.Fence(ctx, order.Site, true); err != nil {
			return orders.Result{}, fmt.Errorf("%s; stop the server instead", d.Clean(err.Error()))
		}
	case orders.Lift:
		if err := d.Fence(ctx, order.Site, false); err != nil {
			return orders.Result{}, fmt.Errorf("cannot lift the fence from %s: %s", order.Site, d.Clean(err.Error()))
		}
	default:
		return result, nil
	}
	d.Turn(func(snapshot.Snapshot) { result = k.done(c, order) })
	return result, nil
}

// done records an order that has been carried out, and tells the team.
func (k Desk) done(c orders.Case, order orders.Order) orders.Result {
	result := order.Result()
	event := record.Event{Command: c.Command, By: c.By, Reason: c.Reason, Detail: result.Message, Run: result.Run}
	if event.Run == "" && c.Now.Run != nil {
		event.Run = c.Now.Run.ID
	}
	k.Driver.Record.Note(event)
	k.Driver.Outbox.Post(fmt.Sprintf("%s by %s (%s): %s", c.Command, c.By, c.Reason, result.Message))
	return result
}

// Fence is called outside a turn. It puts the fence on a site's database outside a run, or lifts it.
func (d *Driver) Fence(ctx context.Context, site string, on bool) (err error) {
	ctx, cancel := context.WithTimeout(ctx, fenceTimeout)
	defer cancel()
	if prove := d.Seat.Proof(); prove != nil {
		if err := prove(ctx); err != nil {
			return err
		}
	}
	database := d.Latest().Estate.Sites[site].Database
	if on {
		return database.Fence(ctx)
	}
	if _, err = database.Unfence(ctx); err == nil {
		d.Turn(func(snapshot.Snapshot) { d.Changed("") })
	}
	return err
}

// Refusal returns an error of the seat as the answer to a request.
func Refusal(err error) error {
	if refusal, ok := errors.AsType[seat.Refusal](err); ok {
		return &orders.RefusedError{Text: string(refusal)}
	}
	if errors.Is(err, seat.ErrNoVoter) {
		return &orders.BadRequestError{Text: err.Error()}
	}
	return err
}
