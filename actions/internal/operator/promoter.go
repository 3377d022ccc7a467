package operator

import (
	"context"
	"errors"
	"fmt"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/kube"
	"failover-monitor/internal/pg"
	"failover-monitor/internal/remote"
	"failover-monitor/internal/takeover"
)

const (
	// inFlight is how long a request that got no answer may still arrive.
	inFlight = time.Minute
	// plannedDemotion and hurriedDemotion are how long a switchover and a failover wait for the old site to be demoted.
	plannedDemotion, hurriedDemotion = time.Minute, 15 * time.Second
	pollEvery                        = 200 * time.Millisecond
)

type promoter struct {
	kind  Kind
	sites map[string]*site
}

// Status implements takeover.Operator.
func (p promoter) Status(ctx context.Context, name string) (takeover.Status, error) {
	s := p.sites[name]
	c, err := s.read(ctx)
	if c.Unstoppable = c.unstoppable(); err == nil && c.Unstoppable == "" && s.refused.Load() {
		if refusal := s.stop(ctx, c, takeover.Halt{}, true); refusal != nil {
			c.Unstoppable = refusal.Error()
		}
	}
	return c.Status, err
}

// Stop implements takeover.Operator.
func (p promoter) Stop(ctx context.Context, name string, halt takeover.Halt) error {
	c, err := p.sites[name].read(ctx)
	if err != nil || c.Halt != nil {
		return err
	}
	return p.sites[name].stop(ctx, c, halt, false)
}

// Start implements takeover.Operator.
func (p promoter) Start(ctx context.Context, name string) (bool, error) {
	c, err := p.sites[name].read(ctx)
	if err != nil || c.Halt == nil {
		return false, err
	}
	return true, p.sites[name].patch(ctx, c, c.mark(fenceKey).Undo, false)
}

// Try implements takeover.Operator.
func (p promoter) Try(ctx context.Context, name string) error { return p.promote(ctx, name, true) }

func (p promoter) Promote(ctx context.Context, name string, _ *pg.Session) error {
	return remote.Declined(p.promote(ctx, name, false))
}

func (p promoter) promote(ctx context.Context, name string, dry bool) error {
	c, err := p.sites[name].read(ctx)
	if err != nil || !c.Replica {
		return err
	}
	return p.sites[name].change(ctx, c, c.Promote, dry)
}

// Withdrawn is true once the site is still meant to be a replica long after the order, unless the old primary has been made one too.
func (p promoter) Withdrawn(ctx context.Context, name string, order actions.Order, _ pg.State) (bool, error) {
	c, err := p.sites[name].read(ctx)
	if err != nil || !c.Replica || time.Since(order.At) <= inFlight {
		return false, err
	}
	for other, s := range p.sites {
		if other != name && order.Drained && c.Topology != nil {
			former, err := s.read(ctx)
			return err == nil && !former.Replica, nil // The promotion must go on without a site that is lost.
		}
	}
	return true, nil
}

// HandOver implements takeover.Operator.
func (p promoter) HandOver(ctx context.Context, move actions.Move, shutdown uint64) error {
	from, to := p.sites[move.From], p.sites[move.To]
	next, err := to.read(ctx)
	if err != nil || !next.Replica || next.Topology == nil {
		return err
	}
	limit := hurriedDemotion
	if move.Run.Kind == actions.Switchover {
		limit = plannedDemotion
	}
	if deadline, ok := ctx.Deadline(); ok {
		limit = min(limit, time.Until(deadline)/2)
	}
	waiting, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	promotion, err := from.yield(waiting, next, shutdown)
	for err != nil && !remote.Refused(err) && pause(waiting) {
		promotion, err = from.yield(waiting, next, shutdown)
	}
	// The standby has every write, so nothing that the old site fails to do is a reason to stay down.
	if err != nil {
		promotion = next.Promote
		move.Note(actions.Note{Warning: true, Text: fmt.Sprintf("%s may not follow %s, which has all of its writes: %s", move.From, move.To, err)})
	} else {
		move.Note(actions.Note{Text: fmt.Sprintf("the operator makes %s a replica of %s", move.From, move.To)})
	}
	return to.change(ctx, next, promotion, false)
}

// yield demotes a site that has been drained, and returns the promotion of the next once that is known.
func (s *site) yield(ctx context.Context, next Cluster, shutdown uint64) (Change, error) {
	c, err := s.read(ctx)
	switch {
	case err != nil:
	case c.Replica:
	case c.Halt == nil:
		err = actions.Permanent(errors.New("something has lifted its fence"))
	default:
		if err = s.demote(ctx, c, next, false); remote.Refused(err) {
			fence := c.mark(fenceKey)
			fence.Drained = true // So that a failback can demote it, once that is mended.
			_ = s.patch(ctx, c, Change{Annotations: kube.Annotations{fenceKey: fence.text()}}, false)
		}
	}
	if err != nil {
		return Change{}, err
	}
	promotion, known := next.Topology.Succeed(c.Topology, shutdown)
	if !known {
		return promotion, errors.New("its operator has not finished demoting it")
	}
	return promotion, nil
}

// demote leaves the fence to the operator, which lifts it once no server can start as a primary.
func (s *site) demote(ctx context.Context, c, next Cluster, dry bool) error {
	demotion, err := c.Topology.Demote(next.Topology)
	if err != nil {
		return actions.Permanent(fmt.Errorf("%s: %w", s, err))
	}
	return s.change(ctx, c, demotion.with(kube.Annotations{fenceKey: nil}), dry)
}

func pause(ctx context.Context) bool {
	select {
	case <-time.After(pollEvery):
		return true
	case <-ctx.Done():
		return false
	}
}
