package monitor

import (
	"context"
	"encoding/json"
	"errors"
	"time"
)

// forwarded is a request on its way to the leader.
type forwarded struct {
	Command string  `json:"command"`
	Request Request `json:"request"`
}

// answered is the leader's reply. At most one of its errors is set.
type answered struct {
	Result  Result           `json:"result"`
	Refused *RefusedError    `json:"refused,omitempty"`
	Bad     *BadRequestError `json:"bad,omitempty"`
	Failed  string           `json:"failed,omitempty"`
}

// route has the leader carry a request out, whichever member that is.
func (m *Monitor) route(ctx context.Context, request Request) (Result, error) {
	// A process that has just started, or an election, needs a moment.
	leads, unled := m.leadership()
	for deadline := time.Now().Add(m.opts.Cluster.Lease / 2); unled != "" && time.Now().Before(deadline) && ctx.Err() == nil; leads, unled = m.leadership() {
		time.Sleep(20 * time.Millisecond)
	}
	switch {
	case unled != "":
		return Result{}, refusef("nothing was changed: %s. To fail over without the cluster, see runbooks/cluster.md", unled)
	case leads:
		return m.do(ctx, request)
	}
	body, err := json.Marshal(forwarded{request.Command, request})
	if err == nil {
		body, err = m.opts.Cluster.Ask(ctx, body)
	}
	var reply answered
	if err == nil {
		err = json.Unmarshal(body, &reply)
	}
	m.clusterChanged() // So that the caller's next look shows the result.
	switch {
	case reply.Refused != nil:
		err = reply.Refused
	case reply.Bad != nil:
		err = reply.Bad
	case reply.Failed != "":
		err = errors.New(reply.Failed)
	}
	return reply.Result, err
}

func (m *Monitor) leadership() (leads bool, unled string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.opts.Cluster.Term() != m.term {
		return false, "the lead is changing hands"
	}
	return m.leads(), m.unled()
}

// serve is the leader's side of route.
func (m *Monitor) serve(ctx context.Context, body []byte) []byte {
	var in forwarded
	var reply answered
	err := json.Unmarshal(body, &in)
	if in.Request.Command = in.Command; err == nil {
		err = in.Request.Validate()
	}
	if err == nil {
		reply.Result, err = m.do(ctx, in.Request)
	}
	if err != nil && !errors.As(err, &reply.Refused) && !errors.As(err, &reply.Bad) {
		reply.Failed = m.clean(err.Error())
	}
	body, _ = json.Marshal(reply)
	return body
}

// transfer gives the lead to another voter.
func (m *Monitor) transfer(ctx context.Context, request Request) (Result, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	node := m.opts.Cluster
	if node == nil {
		return Result{}, refusef("this is a single monitor; the configuration has no [cluster]")
	}
	switch member, _ := node.View().Member(request.To); {
	case !member.Voter:
		return Result{}, &BadRequestError{"name the voter that is to lead, with --to; failover-monitor cluster list shows them"}
	case member.Self:
		return Result{Message: request.To + " leads already."}, nil
	case ailment(member) != "":
		return Result{}, refusef("not transferring: %s", ailment(member))
	case m.executing:
		return Result{}, refusef("run %s is in progress; stopping this member would make another take it over", m.run.ID)
	}
	// Recorded first: afterwards this member may not write.
	result := m.done(request, "The lead goes to "+request.To+".")
	m.sharePages()
	return result, node.Transfer(ctx, request.To)
}
