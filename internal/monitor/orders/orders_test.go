package orders_test

import (
	"errors"
	"testing"

	"failover-monitor/internal/decide"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/sample"
	"failover-monitor/internal/monitor/observe"
	"failover-monitor/internal/monitor/orders"
	"failover-monitor/internal/monitor/record"
)

func TestWhatAPersonMayOrder(t *testing.T) {
	type request = orders.Request
	healthy, held := sample.Look(decide.Healthy), sample.Look(decide.DataLoss, decide.DataLoss)
	lacking := sample.Look(decide.DataLoss, decide.DataLoss)
	lacking.Verdict.Discards = "west lacks writes."
	for name, c := range map[string]struct {
		phase record.Phase
		look  observe.Judged
		request
		deed orders.Deed
		// says is in the order's result, or in the refusal if there is no deed.
		says string
	}{
		"a failover":                     {"", healthy, request{Command: "failover"}, orders.Begin, ""},
		"to the active site":             {"", healthy, request{Command: "failover", To: "east"}, 0, "active site already"},
		"past a hold":                    {"", held, request{Command: "failover"}, 0, "data_loss"},
		"forced":                         {"", held, request{Command: "failover", Force: true}, orders.Begin, "Holds overridden: data_loss"},
		"force discards nothing":         {"", lacking, request{Command: "failover", Force: true}, 0, "would_discard"},
		"nor does the flag force":        {"", lacking, request{Command: "failover", DiscardData: true}, 0, "data_loss"},
		"both":                           {"", lacking, request{Command: "failover", Force: true, DiscardData: true}, orders.Begin, "would_discard"},
		"taking a run over":              {record.Preparing, held, request{Command: "failover", Force: true}, orders.Reopen, "Run 1 goes on"},
		"not once it has committed":      {record.Committed, held, request{Command: "failover", Force: true}, 0, "point of no return"},
		"no switchover beside a run":     {record.Preparing, healthy, request{Command: "switchover", To: "west"}, 0, "in progress"},
		"nor over a halted one":          {record.Stopped, healthy, request{Command: "switchover", To: "west"}, 0, "unfinished"},
		"an approval of nothing":         {"", healthy, request{Command: "approve"}, 0, "no failover is waiting"},
		"a resume":                       {record.Awaiting, held, request{Command: "resume"}, orders.Reopen, "Run 1 goes on"},
		"one that a hold stops":          {record.Stopped, held, request{Command: "resume"}, 0, "data_loss"},
		"a resume of nothing":            {record.Complete, healthy, request{Command: "resume"}, 0, "nothing to resume"},
		"an abort in an outage":          {record.Preparing, held, request{Command: "abort"}, orders.Abort, "paused until"},
		"an abort too late":              {record.Complete, healthy, request{Command: "abort"}, 0, "point of no return"},
		"a pause in time":                {record.Preparing, held, request{Command: "pause", For: "1h"}, orders.SetPause, "is being dropped"},
		"a pause too late":               {record.Asked, held, request{Command: "pause", For: "1h"}, orders.SetPause, "goes on"},
		"a reset":                        {record.Stopped, healthy, request{Command: "reset"}, orders.Reset, "armed"},
		"with a promotion on its way":    {record.Awaiting, healthy, request{Command: "reset"}, 0, "promotion_asked"},
		"a transfer in the middle of it": {record.Asked, held, request{Command: "transfer", To: "fra"}, 0, "in progress"},
	} {
		t.Run(name, func(t *testing.T) {
			s := sample.Watching()
			if c.phase != "" {
				s = sample.Latched(c.phase)
			}
			order, err := orders.Decide(orders.Case{Request: c.request, Asked: s, Now: s, Look: c.look})
			_, refused := errors.AsType[*orders.RefusedError](err)
			expect.Equal(t, []any{order.Deed, refused}, []any{c.deed, c.deed == orders.Nothing})
			expect.Has(t, []any{order.Result(), err}, c.says)
		})
	}
}

func TestAnOrderLapsesIfTheBreakerChangesWhileItLooks(t *testing.T) {
	_, err := orders.Decide(orders.Case{
		Request: orders.Request{Command: "failover", Force: true}, Asked: sample.Watching(), Now: sample.Latched(record.Complete), Look: sample.Look(decide.Healthy),
	})
	expect.Has(t, err, "changed meanwhile")
}

func TestARequestAndItsRefusalTravelBetweenMonitors(t *testing.T) {
	sent := orders.Request{Command: "failover", Reason: "why", Force: true, DiscardData: true}
	_, err := orders.Reply(orders.Serve(sent.Encode(), func(got orders.Request) (orders.Result, error) {
		expect.Equal(t, got, sent)
		return orders.Result{}, &orders.RefusedError{Text: "no"}
	}, sample.AsItIs))
	expect.Equal[error](t, err, &orders.RefusedError{Text: "no"})
}
