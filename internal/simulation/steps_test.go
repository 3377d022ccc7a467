package simulation

import (
	"context"
	"errors"
	"slices"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
)

// service is a call to an outside system, which may misbehave. A change is a call that writes.
func (p *process) service(ctx context.Context, site string, change bool, effect func()) error {
	return p.call(ctx, 23011*time.Microsecond, func() (bool, error) {
		if site != "" {
			if answered, err := p.reach(site, true); !answered || err != nil {
				return answered, err
			}
		}
		switch {
		case p.has(hangs):
			return false, nil
		case p.has(fails):
			return true, errors.New("HTTP 500")
		case change && p.has(lies):
			return true, nil
		}
		effect()
		return !change || !p.has(loses), nil
	})
}

// promoteStep has the shape of the real postgres step.
type promoteStep struct{ *process }

func (promoteStep) Traits() actions.Traits { return actions.Traits{Role: actions.Promote} }

func (s promoteStep) Plan(ctx context.Context, _ actions.Move) (actions.Plan, error) {
	west, err := database{s.process, "west"}.read(ctx)
	return actions.Plan{Begun: west.Primary()}, err
}

func (s promoteStep) Apply(ctx context.Context, move actions.Move) error {
	west, err := database{s.process, "west"}.read(ctx)
	switch {
	case err != nil:
	case move.Crossed:
		err = s.seeThrough(ctx, move, west)
	case west.Replica:
		err = s.takeOver(ctx, move, west)
	}
	if err != nil {
		return err
	}
	return s.service(ctx, "west", true, func() { s.blocked = s.blocked && !s.promoted() })
}

func (s promoteStep) takeOver(ctx context.Context, move actions.Move, west decide.Database) error {
	if move.Evidence.Fence {
		if err := s.drain(ctx, move); err != nil {
			return err
		}
	} else if west.Receiver.Hears() {
		return errors.New("the standby hears the primary again")
	}
	if err := move.Place(actions.Order{Drained: move.Evidence.Fence}); err != nil {
		return err
	}
	return s.ask(ctx, move, false)
}

// seeThrough repeats a request that may never have arrived, behind a fence or on fresh evidence.
func (s promoteStep) seeThrough(ctx context.Context, move actions.Move, west decide.Database) error {
	glance, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	east, _ := database{s.process, "east"}.read(glance)
	var err error
	switch {
	case east.Writable() && !west.Receiver.Hears():
		return errors.New("the old primary is back, and the standby cannot have its writes")
	case east.Primary() && west.Replica:
		err = s.drain(ctx, move)
	case west.Replica && !move.Order.Drained:
		if err = move.Cross(); err == nil {
			west, err = database{s.process, "west"}.read(ctx)
		}
		if west.Receiver.Hears() {
			err = errors.New("the standby hears the primary again")
		}
	}
	if err != nil || !west.Replica {
		return err
	}
	return s.ask(ctx, move, east.Primary() || move.Order.Drained)
}

// ask requests the promotion. To finish what is past the point of no return behind a fence needs no evidence.
func (s promoteStep) ask(ctx context.Context, move actions.Move, finishing bool) error {
	return s.service(ctx, "west", true, func() {
		if s.promoteAt == 0 {
			if s.checkPromotion(); finishing && s.moved == "" {
				s.moved = move.Run.ID
			}
			s.change("promote", move, true)
			if s.promoteAt = s.now(); s.has(slowReplay) {
				s.promoteAt += 100 * time.Second // Longer than the step waits.
			}
		} else if s.moved == "" && !finishing {
			s.change("promote again", move, true) // The breaker was removed while an earlier run's request was pending.
		}
	})
}

func (s promoteStep) drain(ctx context.Context, move actions.Move) error {
	err := s.service(ctx, "east", true, func() {
		s.change("fence", move, false)
		s.fenced = true
	})
	if err != nil {
		return err
	}
	sleep(ctx, 2*tick)
	east, _ := database{s.process, "east"}.read(ctx)
	west, _ := database{s.process, "west"}.read(ctx)
	if !east.Fenced || west.Position < east.Position {
		return errors.New("not fenced, or not caught up")
	}
	return nil
}

func (s promoteStep) Verify(ctx context.Context, _ actions.Move) (string, error) {
	return s.verify(ctx, "west", func() bool { return s.promoted() && !s.blocked })
}

func (s promoteStep) Undo(ctx context.Context, move actions.Move) error {
	if !slices.ContainsFunc(move.Run.Steps, func(step actions.StepRecord) bool { return step.Fencing }) {
		return nil
	}
	err := s.service(ctx, "east", true, func() {
		if s.fenced && s.promoteAt > 0 {
			s.violate("lifted the fence although the standby was promoted")
		}
		s.note("unfence")
		s.fenced = false
	})
	if err == nil {
		_, err = s.verify(ctx, "east", func() bool { return !s.fenced })
	}
	return err
}

func (p *process) verify(ctx context.Context, site string, goal func() bool) (string, error) {
	reached := false
	if err := p.service(ctx, site, false, func() { reached = goal() }); err != nil || reached {
		return "as it should be", err
	}
	return "", errors.New("not yet")
}

type dnsStep struct{ *process }

func (dnsStep) Traits() actions.Traits { return actions.Traits{Role: actions.Route} }

func (s dnsStep) Plan(ctx context.Context, move actions.Move) (plan actions.Plan, err error) {
	err = s.service(ctx, "", false, func() { plan.Begun = s.dns == move.To })
	return plan, err
}

func (s dnsStep) Apply(ctx context.Context, move actions.Move) error {
	if plan, err := s.Plan(ctx, move); err != nil || plan.Begun {
		return err
	}
	if err := move.Cross(); err != nil {
		return err
	}
	return s.service(ctx, "", true, func() {
		s.checkTraffic()
		s.change("move DNS", move, true)
		s.dns = move.To
	})
}

func (s dnsStep) Verify(ctx context.Context, move actions.Move) (string, error) {
	return s.verify(ctx, "", func() bool { return s.dns == move.To })
}

type scaleStep struct{ *process }

func (scaleStep) Traits() actions.Traits { return actions.Traits{Role: actions.Prepare} }

func (scaleStep) Plan(context.Context, actions.Move) (actions.Plan, error) {
	return actions.Plan{}, nil
}

func (s scaleStep) Apply(ctx context.Context, move actions.Move) error {
	return s.service(ctx, "west", true, func() {
		if s.scaledAt == 0 {
			s.change("scale up", move, false)
			s.scaledAt = s.now()
		}
	})
}

func (s scaleStep) Verify(ctx context.Context, _ actions.Move) (string, error) {
	return s.verify(ctx, "west", func() bool { return s.scaledAt > 0 && s.now()-s.scaledAt > 8*time.Second })
}
