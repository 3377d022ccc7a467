package takeover

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/pg"
)

// mostRelays bounds a chain of replicas.
const mostRelays = 4

// link returns the receiver that says whether the primary is heard. A relay goes on talking to
// the standby when the primary is dead, so that is the receiver of the relay nearest to the primary.
//
// The sender is dialled only when there is cause: its address may mean another machine from here.
func (s *Site) link(ctx context.Context, state pg.State) decide.Receiver {
	if !s.relayed.Load() && !s.other.lost.Load() {
		return state.Receiver
	}
	link, _ := s.follow(ctx, state)
	return link
}

// follow walks up from a replica. With an error it returns the last link that it could read, which still hears something.
func (s *Site) follow(ctx context.Context, state pg.State) (decide.Receiver, error) {
	// A sender that does not answer must not make the round late.
	limit := glanceTimeout
	if deadline, ok := ctx.Deadline(); ok {
		limit = min(limit, time.Until(deadline)*3/4)
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for hop := 0; hop < mostRelays && state.Receiver.Hears() && !state.Receiver.Hidden; hop++ {
		address := fmt.Sprintf("%s:%d", state.SenderHost, state.SenderPort)
		if state.SenderHost == "" || s.other.server.Is(state.SenderHost, state.SenderPort) {
			break
		}
		session, sender, err := s.neighbour(ctx, state.SenderHost, state.SenderPort)
		if err != nil {
			return state.Receiver, fmt.Errorf("%s: %w", address, err)
		}
		session.Close()
		relay := sender.Replica && sender.Cluster == state.Cluster
		if hop == 0 {
			s.relayed.Store(relay)
		}
		if !relay {
			break
		}
		state = sender
	}
	return state.Receiver, nil
}

// surveyRelay finds a relay that the monitor cannot read. It looks for one if no link to the primary is as old as the standby's.
func (s *Site) surveyRelay(ctx context.Context, primary, standby *pg.Session, state pg.State) []actions.Finding {
	ours, _ := standby.LinkAges(ctx)
	theirs, err := primary.LinkAges(ctx)
	if err != nil || len(ours) == 0 || slices.ContainsFunc(theirs, func(age float64) bool { return math.Abs(age-ours[0]) < 0.5+ours[0]/1000 }) {
		return nil
	}
	if _, err = s.follow(ctx, state); err == nil {
		return nil
	}
	// A slow login makes the ages differ too, but not by this much.
	sure := !slices.ContainsFunc(theirs, func(age float64) bool { return math.Abs(age-ours[0]) < 5+ours[0]/1000 })
	return []actions.Finding{{
		Warning: !sure,
		Cause:   "relay/" + s.name,
		Text:    fmt.Sprintf("%s seems to stream through a relay that the monitor cannot read (%s); it would be taken for the primary, and hold the failover", s.name, err),
		Cure:    "Let the monitor's role log in there, at that address, or stream from the primary itself.",
	}}
}
