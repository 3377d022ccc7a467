package seat

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"failover-monitor/internal/cluster"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/estate"
	"failover-monitor/internal/monitor/observe"
)

func (s *etcd) Vote(e *estate.Estate, last observe.Judged) {
	round, own := last.Round, last.Own
	if !round.End.Equal(s.round) {
		s.round, s.stamp = round.End, [3]int64{}
	}
	s.node.Publish(cluster.Report{Plan: e.Digest, Offer: s.mirror.offer, Vote: cluster.Vote{
		Site: round.Active.Name, Reason: string(own.Reason), Down: own.Down(), Ready: own.Down() && len(own.Holds) == 0,
		Writable: round.Active.Database.Writable(), Mute: !s.outbox.CanPage(), At: round.End,
		// One round, and the time that a reader may add by having last looked a moment before.
		Life: e.Rule.Interval + e.Rule.Timeout + s.node.Lease/4,
	}})
	if view, unled := s.look(); unled == "" && s.term.Load() == 0 {
		s.voters = nil
	} else if unled == "" {
		s.voters = s.voters.after(view, own)
	}
}

// Count takes our own vote from the round, which may be newer than the one published.
func (s *etcd) Count(e *estate.Estate, j observe.Judged) observe.Judged {
	view, unled := s.look()
	ballot := tally(view, j)
	if view.Error != "" {
		ballot.Trouble = unled
	}
	j.Verdict, j.Ballot = j.Own.With(e.Rule, j.Round, ballot), &ballot
	return j
}

func tally(view cluster.View, j observe.Judged) decide.Ballot {
	ballot := decide.Ballot{Needed: view.Needed}
	var troubles []string
	for _, member := range view.Members {
		about := member.Fresh && member.Vote.Site == j.Round.Active.Name
		down := about && member.Vote.Down
		if member.Self {
			member.Fresh, down = member.Present, j.Own.Down()
		} else if about && member.Voter && member.Vote.Writable {
			ballot.Writable = member.Name
		}
		if member.Counts() {
			if ballot.Able = append(ballot.Able, member.Name); down {
				ballot.Agree = append(ballot.Agree, member.Name)
			}
		} else if member.Voter {
			troubles = append(troubles, ailment(member))
		}
	}
	ballot.Trouble = strings.Join(troubles, ", ")
	return ballot
}

// ailment says why a voter's vote does not count, or returns "".
func ailment(voter cluster.Member) string {
	switch {
	case !voter.Present:
		return voter.Name + " is absent"
	case voter.Differs != "":
		return fmt.Sprintf("%s has another %s", voter.Name, voter.Differs)
	case !voter.Fresh:
		return voter.Name + " has no fresh vote"
	}
	return ""
}

// ailments is, by member, why it could not help a failover that the others would want, and since when.
type ailments map[string]ailing

type ailing struct {
	why   string
	since time.Time
}

func (a ailments) after(view cluster.View, own decide.Verdict) ailments {
	next := ailments{}
	for _, voter := range view.Members {
		why := ailment(voter)
		if why == "" && own.Reason == decide.Healthy && voter.Vote.Reason != string(decide.Healthy) {
			why = fmt.Sprintf("%s finds the site %s, and the leader finds it healthy", voter.Name, voter.Vote.Reason)
		}
		if next[voter.Name] = (ailing{}); why != "" && voter.Voter {
			next[voter.Name] = ailing{why, cmp.Or(a[voter.Name].since, time.Now())}
		}
	}
	return next
}

func (a ailments) lasting() map[string]string {
	voters := map[string]string{}
	for name, ail := range a {
		if ail.why == "" || time.Since(ail.since) >= patience {
			voters[name] = ail.why
		}
	}
	return voters
}

func (s *etcd) HandOver(ctx context.Context, e *estate.Estate, last observe.Judged) bool {
	to, why := successor(s.node.View(), e, last, s.outbox.CanPage())
	if to == "" {
		return false
	}
	s.log.Warn("handing the lead over", "to", to, "why", why)
	s.SharePages()
	if err := s.node.Transfer(ctx, to); err != nil {
		s.log.Error("cannot hand the lead over", "error", err)
	}
	return true
}

// successor names a better leader, if there is one. It never does so to get past a hold that rests on what this member has seen.
func successor(view cluster.View, e *estate.Estate, last observe.Judged, canPage bool) (to, why string) {
	if to := view.Majority(); to != "" {
		return to, "most voters have another plan or format"
	}
	first := func(suits func(cluster.Vote) bool) string {
		if i := slices.IndexFunc(view.Members, func(o cluster.Member) bool { return !o.Self && o.Counts() && suits(o.Vote) }); i >= 0 {
			return view.Members[i].Name
		}
		return ""
	}
	if !last.Ballot.Carried() || last.Round.Latched {
		if canPage {
			return "", ""
		}
		return first(func(v cluster.Vote) bool { return !v.Mute }), "this member cannot page"
	}
	down := func(v cluster.Vote) bool { return v.Down && v.Site == last.Round.Active.Name }
	ready := first(func(v cluster.Vote) bool { return down(v) && v.Ready })
	switch {
	case !last.Own.Down():
		return cmp.Or(ready, first(down)), "most voters find the site down, and this member does not"
	case e.Rule.Database && !last.Round.Standby.Database.Reached && ready != "":
		return ready, "this member cannot reach the standby"
	case !canPage && len(last.Verdict.Holds) > 0:
		// Only to one that is held too, and so will page about it.
		return first(func(v cluster.Vote) bool { return down(v) && !v.Ready && !v.Mute }), "this member cannot page"
	}
	return "", ""
}

func (s *etcd) Transfer(ctx context.Context, to string, last func()) error {
	switch member, _ := s.node.View().Member(to); {
	case !member.Voter:
		return ErrNoVoter
	case member.Self:
		return ErrLeads
	case ailment(member) != "":
		return Refusal("not transferring: " + ailment(member))
	}
	last()
	s.SharePages()
	return s.node.Transfer(ctx, to)
}
