package takeover

import (
	"context"
	"fmt"
	"slices"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/pg"
)

// Follower is a Promoter that rebuilds a site itself. Its moves are those of actions.Rejoiner: To is to follow From.
type Follower interface {
	// PlanFollow says what Follow would do for a site that does not follow, and what is in the way.
	// It is also asked before a switchover, about the site that is yet to be left.
	PlanFollow(ctx context.Context, move actions.Move, plan *actions.Plan) error
	// Follow asks for that, and does not wait. It is called until the site follows, so it must be safe to repeat.
	Follow(ctx context.Context, move actions.Move) error
	// Following fails until every server of the site follows on the given timeline. The one that SQL reaches is known to.
	Following(ctx context.Context, site string, timeline int) error
}

const (
	// reconnection is how long a replica that is not streaming gets before a person is asked to rebuild it.
	reconnection = 10 * time.Second
	// closeEnough is how soon a replica must replay what its primary has now, to count as caught up.
	closeEnough = 2 * time.Second
)

// Rejoin implements actions.Rejoiner.
func (s step) Rejoin() actions.Step {
	follower, _ := s.promoter.(Follower)
	return rejoin{s.sites, follower}
}

type rejoin struct {
	sites map[string]*Site
	// follower is nil for servers that only their hosts can rebuild.
	follower Follower
}

func (rejoin) Traits() actions.Traits { return actions.Traits{Role: actions.Prepare} }

// pair is both sites at one moment.
type pair struct {
	source, target decide.Database
	// astray says why the target does not stream from the source, or is empty.
	astray string
}

func (r rejoin) look(ctx context.Context, move actions.Move) (p pair, err error) {
	session, source, err := r.sites[move.From].open(ctx)
	if err != nil {
		return p, err
	}
	session.Close()
	p.source = source.Database
	ctx, cancel := context.WithTimeout(ctx, 2*glanceTimeout)
	defer cancel()
	switch p.target = r.sites[move.To].Sample(ctx); {
	case !p.target.Reached:
		p.astray = "does not answer (" + p.target.Error + ")"
	case p.target.Cluster != source.Cluster:
		p.astray = "belongs to another cluster"
	case !p.target.Replica:
		p.astray = "is not a replica"
	case !p.target.Receiver.Hears():
		p.astray = "is not streaming"
	case p.target.Timeline != source.Timeline:
		p.astray = fmt.Sprintf("is on timeline %d, not %d", p.target.Timeline, source.Timeline)
	}
	return p, nil
}

func (r rejoin) follows(ctx context.Context, move actions.Move, p pair) bool {
	return p.astray == "" && (r.follower == nil || r.follower.Following(ctx, move.To, p.source.Timeline) == nil)
}

const byHand = "On its host, run: sudo failover-guard rejoin. Without that program, see runbooks/failback.md"

func (r rejoin) Plan(ctx context.Context, move actions.Move) (plan actions.Plan, err error) {
	p, err := r.look(ctx, move)
	switch {
	case err != nil:
	case r.follows(ctx, move, p):
		plan.Facts = []string{move.To + " streams from " + move.From + " already"}
	case r.follower != nil:
		err = r.follower.PlanFollow(ctx, own(move), &plan)
	default:
		plan.Changes = []string{move.To + ": a person makes it a replica of " + move.From}
		plan.Findings = []actions.Finding{{Cause: actions.ByHand, Text: fmt.Sprintf("the database at %s %s, and has no guard to rebuild it", move.To, p.astray), Cure: byHand + "."}}
	}
	return plan, err
}

func (r rejoin) Apply(ctx context.Context, move actions.Move) error {
	p, err := r.look(ctx, move)
	for began := time.Now(); err == nil && r.follower == nil && p.target.Replica && p.astray != "" && time.Since(began) < reconnection && sleep(ctx, watchEvery); {
		p, err = r.look(ctx, move)
	}
	switch {
	case err != nil:
		return err
	case p.source.Replica:
		return fmt.Errorf("the database at %s, which is active, is a replica", move.From)
	case p.target.Replica && p.target.Marked: // It would lock a manager out, and a copy of a fenced server has it too.
		if err := r.unfence(ctx, move.To); err != nil {
			return err
		}
	}
	switch {
	case r.follows(ctx, move, p):
		return nil
	case r.follower == nil:
		return actions.Permanent(fmt.Errorf("the database at %s %s, and has no guard to rebuild it. %s", move.To, p.astray, byHand))
	case p.target.Writable() && !slices.Contains(move.Run.Forced, string(decide.WouldDiscard)):
		return actions.Permanent(fmt.Errorf("the database at %s takes writes, which a rebuild would destroy; stop them with failover-monitor fence, and save them", move.To))
	}
	return r.follower.Follow(ctx, own(move))
}

func (r rejoin) unfence(ctx context.Context, site string) error {
	return r.sites[site].with(ctx, func(session *pg.Session) error {
		_, err := session.Unfence(ctx)
		return err
	})
}

// with calls use with a session at the site.
func (s *Site) with(ctx context.Context, use func(*pg.Session) error) error {
	session, _, err := s.open(ctx)
	if err != nil {
		return err
	}
	defer session.Close()
	if err := use(session); err != nil {
		return fmt.Errorf("the database at %s: %w", s.name, err)
	}
	return nil
}

func (r rejoin) Verify(ctx context.Context, move actions.Move) (string, error) {
	p, err := r.look(ctx, move)
	if err == nil && p.astray != "" {
		err = fmt.Errorf("waiting: the database at %s %s", move.To, p.astray)
	}
	if err == nil && r.follower != nil {
		err = r.follower.Following(ctx, move.To, p.source.Timeline)
	}
	if err != nil {
		return "", err
	}
	for began := time.Now(); p.target.Replayed < p.source.Position; {
		if time.Since(began) > closeEnough || !sleep(ctx, watchEvery/10) {
			return "", fmt.Errorf("waiting: %s streams, and has %d kB of WAL left to replay", move.To, (p.source.Position-p.target.Replayed+1023)/1024)
		}
		if now := r.sites[move.To].Sample(ctx); now.Reached {
			p.target = now
		}
	}
	return fmt.Sprintf("%s streams from %s on timeline %d, and has caught up", move.To, move.From, p.source.Timeline), nil
}
