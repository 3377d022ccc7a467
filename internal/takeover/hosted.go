package takeover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/pg"
)

// Host is a Promoter for a hosted service, whose servers can be read by SQL and not fenced at all.
// The holds that read replication apply, a switchover is refused, and a failover is held while the primary answers.
type Host interface {
	Promoter
	// Unfenceable says why there is no fence.
	Unfenceable() string
	// Unsettled says what the service has yet to do to a server that has left recovery, such as to reboot it, or returns "".
	Unsettled(ctx context.Context, site string) (string, error)
	// Rebuild tells a person how to make a site a replica of the other.
	Rebuild(ctx context.Context, site string) string
}

// NewHosted is New for a Host.
func NewHosted(sites []actions.Site, host Host) (actions.Step, []actions.Problem) {
	built, problems := New(sites, host)
	s, _ := built.(step)
	for _, site := range s.sites {
		site.host = host
	}
	return hosted{s, host}, problems
}

type hosted struct {
	step
	host Host
}

func (hosted) Traits() actions.Traits {
	return actions.Traits{Role: actions.Promote, Timeout: 30 * time.Minute}
}

func (h hosted) Apply(ctx context.Context, move actions.Move) error {
	if err := h.step.Apply(ctx, move); err != nil {
		return err
	}
	left, err := h.host.Unsettled(ctx, move.To)
	if left != "" {
		return errors.New("waiting: the database has left recovery, and " + left)
	}
	// A service that does not answer must not keep traffic from a server that is past its reboot, or that people have promoted.
	if err == nil || move.Order == nil {
		return nil
	}
	session, state, unread := h.sites[move.To].open(ctx)
	if unread != nil {
		return unread
	}
	if session.Close(); state.Started == move.Order.Holder {
		return fmt.Errorf("waiting: the database has left recovery, and is yet to be rebooted; %s", err.Error())
	}
	return nil
}

func (s *Site) readHosted(ctx context.Context) (*pg.Session, pg.State, error) {
	session, state, err := s.server.Read(ctx)
	if err != nil {
		return nil, state, err
	}
	if state = state.Delegated(); state.Stranded {
		state.Unpromotable = cmp.Or(state.Unpromotable, "every commit would wait for a standby, and the monitor may not change that")
	}
	state.Unfenceable, state.Hosted = s.host.Unfenceable(), true
	return session, state, nil
}

// unfenced stands for the fence of a hosted server: one that stops nobody. The standby can still be
// given time to reach the position of that moment, which is all that there is once people have stopped the clients.
type unfenced string

func (why unfenced) Error() string    { return string(why) }
func (unfenced) Is(target error) bool { return target == pg.ErrLeaks }

// Rejoin implements actions.Rejoiner.
func (h hosted) Rejoin() actions.Step { return rejoinHosted{rejoin{sites: h.sites}, h.host} }

// rejoinHosted changes nothing. It says what a person must do.
type rejoinHosted struct {
	rejoin
	host Host
}

func (r rejoinHosted) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	plan, err := r.rejoin.Plan(ctx, move)
	if len(plan.Findings) > 0 {
		plan.Findings = []actions.Finding{failure(actions.ByHand, r.host.Rebuild(ctx, move.To), "the database at %s does not stream from %s", move.To, move.From)}
	}
	return plan, err
}

func (r rejoinHosted) Apply(ctx context.Context, move actions.Move) error {
	plan, err := r.Plan(ctx, move)
	if err == nil && len(plan.Findings) > 0 {
		err = actions.Permanent(fmt.Errorf("%s. %s", plan.Findings[0].Text, plan.Findings[0].Cure))
	}
	return err
}
