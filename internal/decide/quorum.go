package decide

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// Ballot is what the members of a cluster say, this one included.
type Ballot struct {
	// Needed is a majority of the configured voters.
	Needed int
	// Able names the voters whose vote is fresh and counts, and Agree those of them that find the site down.
	Able, Agree []string
	// Trouble says why the other voters do not count.
	Trouble string
	// Writable names a member that finds the active database taking writes, if any does.
	Writable string
}

// Carried reports whether most voters find the site down.
func (b Ballot) Carried() bool { return len(b.Agree) >= b.Needed }

// Hold is the hold that stands while the ballot is not carried.
func (b Ballot) Hold() Finding {
	evidence := fmt.Sprintf("%d voters must find the site down, and %d do", b.Needed, len(b.Agree))
	if len(b.Agree) > 0 {
		evidence += " (" + strings.Join(b.Agree, ", ") + ")"
	}
	if b.Trouble != "" {
		evidence += "; " + b.Trouble
	}
	return Finding{Reason: NoQuorum, Evidence: evidence + ".", Cure: "See failover-monitor cluster list. " + override}
}

// Down reports whether the verdict is a vote that the site is down.
func (v Verdict) Down() bool {
	return v.Evidence != "" && !slices.ContainsFunc(v.Holds, func(f Finding) bool { return f.Reason == NeverSeenHealthy })
}

// With returns a member's own verdict on a round as it stands with the others' votes.
func (v Verdict) With(s Settings, r Round, b Ballot) Verdict {
	holds := slices.Clone(v.Holds)
	unfenced := s.Database && !s.PromoteWhileStreaming && !r.PowerFence && !r.Active.Database.Primary()
	if unfenced && b.Writable != "" && !slices.ContainsFunc(holds, func(f Finding) bool { return f.Reason == StillStreaming }) {
		holds = append(holds, Finding{
			Reason: StillStreaming, Evidence: b.Writable + " finds the primary taking writes, and this monitor cannot fence it (make it refuse writes).", Cure: cureStreaming + override,
		})
	}
	if len(b.Able) < b.Needed || (v.Evidence != "" && !b.Carried()) {
		holds = append(holds, b.Hold())
	}
	heldAlready := len(v.Holds) > 0
	if v.Holds = holds; heldAlready || len(holds) == 0 || v.Evidence == "" {
		return v
	}
	var stop Verdict
	stop.Holds = holds
	stop.due(s, v.Evidence)
	v.Reason, v.Sentence = stop.Reason, stop.Sentence
	v.Raise = slices.DeleteFunc(slices.Clone(v.Raise), func(f Finding) bool { return slices.Contains(Stops, f.Reason) })
	v.Clear = append(slices.DeleteFunc(slices.Clone(v.Clear), func(reason Reason) bool { return slices.Contains(Stops, reason) }), stop.Clear...)
	// The members' rounds are out of step by up to an interval, so the first to meet the rule waits before it pages.
	if r.End.Sub(v.Since) >= time.Duration(s.Failures+1)*s.Interval {
		v.Raise = append(v.Raise, stop.Raise...)
	}
	return v
}
