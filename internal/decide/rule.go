package decide

import (
	"fmt"
	"maps"
	"slices"
	"time"
)

// Memory is the part of the state that must survive a restart.
type Memory struct {
	// Seen holds the IDs of the probes that have been up.
	Seen   map[string]bool `json:"seen,omitempty"`
	Ledger Ledger          `json:"ledger,omitzero"`
}

// State is what the rule carries from round to round. Next never changes the State
// that it is given, so a caller may try a round on a copy.
type State struct {
	Memory Memory

	site      string    // the active site that the rest is about
	lastRound time.Time // when the previous round began
	failures  int
	since     time.Time
	silence   silence
	guarded   time.Duration  // see guardedBy
	blind     int            // consecutive blind rounds
	episodes  []time.Time    // when recent streaks of failures began
	faults    map[Reason]int // consecutive rounds with each fault
}

// Next judges one round.
func Next(s Settings, st State, r Round) (State, Verdict) {
	if st.site != r.Active.Name {
		st = State{Memory: st.Memory, site: r.Active.Name}
	}
	view := sight{
		// Timeouts prove nothing if we were not running to see the answers.
		stalled: elapsed(r.Start, r.End) > s.Timeout+max(s.Timeout, time.Second),
		// While latched nothing can be changed, and the old site is expected to be silent.
		blind: !r.Latched && r.Active.Trigger().Health == Down && !r.Active.answered() && !r.outsideAnswered(),
	}
	st.Memory.Seen = remember(st.Memory.Seen, r)
	if site := st.Memory.Ledger.Site; site != "" && site != r.Active.Name {
		st.Memory.Ledger = Ledger{}
	}
	if s.Database && view.clear() {
		st.Memory.Ledger = st.Memory.Ledger.after(s, r)
	}
	if unbroken := st.count(s, r, view); s.Database {
		st.silence = st.silence.after(r, unbroken && view.clear(), st.failures)
	}

	if view.clear() {
		st.guarded = guardedBy(st.guarded, r)
	}

	v := Verdict{Failures: st.failures, Since: st.since}
	if s.Database {
		v.Loss, v.Discards = st.Memory.Ledger.loss(r.Standby.Database), discards(s, st.Memory.Ledger, r)
		v.Guarded, v.Lapsed = st.guarded > 0 && r.Standby.Guard.Reached, st.lapsed(r)
		v.Unsettled = !v.Lapsed && !r.Active.Database.Halted && st.silence.rounds > 0 && !st.silence.lasted(s, r, st.since)
		if r.Standby.Database.Drains(r.Active.Database) {
			v.Loss = new(time.Duration(0))
		}
	}
	v.Holds = holds(s, st, r, view, v)
	st.conclude(s, r, view, &v)
	st.judgeFaults(s, r, view, &v)
	return st, v
}

// sight says whether a round can be believed.
type sight struct{ stalled, blind bool }

func (s sight) clear() bool { return !s.stalled && !s.blind }

// elapsed also reads the wall clock, because the monotonic one stops while a machine is suspended.
func elapsed(from, to time.Time) time.Duration {
	return max(to.Sub(from), to.Round(0).Sub(from.Round(0)))
}

func remember(seen map[string]bool, r Round) map[string]bool {
	fresh := filter(slices.Concat(r.Active.Probes, r.Standby.Probes), func(p Probe) bool { return p.Health == Up && !seen[p.ID] })
	if len(fresh) == 0 {
		return seen
	}
	all := make(map[string]bool, len(seen)+len(fresh))
	maps.Copy(all, seen)
	for _, p := range fresh {
		all[p.ID] = true
	}
	return all
}

// count advances the streak of failures. A gap in our own rounds starts it afresh, and makes it report false.
func (st *State) count(s Settings, r Round, view sight) bool {
	gap := !st.lastRound.IsZero() && elapsed(st.lastRound, r.Start) > 2*s.Interval+max(s.Timeout, time.Second)
	st.lastRound = r.Start
	st.blind++
	if !view.blind {
		st.blind = 0
	}
	counts := view.clear() && r.Active.Trigger().Health == Down
	if gap || !counts {
		st.failures, st.since = 0, time.Time{}
	}
	if counts && st.failures == 0 {
		st.since = r.Start
		st.episodes = append(slices.Clone(st.episodes), r.Start)
	}
	if counts {
		st.failures++
	}
	for len(st.episodes) > 0 && r.Start.Sub(st.episodes[0]) > flapWindow(s) {
		st.episodes = st.episodes[1:]
	}
	return !gap
}

// Stops lists the reasons that page because a failover is due and is not happening.
var Stops = append(slices.Clone(Holds), AwaitingApproval, ObserveOnly)

// conclude sets the verdict's reason, and pages for whatever stops a failover that is due.
func (st *State) conclude(s Settings, r Round, view sight, v *Verdict) {
	site, trigger, witnesses := r.Active.Name, r.Active.Trigger(), r.Active.witnesses()
	failed := fmt.Sprintf("%s: %s has failed %s", site, describe([]Probe{trigger}), rounds(st.failures))
	switch {
	case view.stalled:
		v.Reason, v.Sentence = Stalled, "The monitor itself stalled, so this round of probes does not count."
	case trigger.Health == Up:
		v.Reason, v.Sentence, v.Clear = Healthy, site+" is healthy.", slices.Clone(Stops)
	case trigger.Health == Unknown:
		v.Reason = ProbeUnknown
		v.Sentence = fmt.Sprintf("%s: cannot tell whether %s is up, so this round of probes does not count.", site, describe([]Probe{trigger}))
	case view.blind:
		hold := blindHold(r)
		v.Reason, v.Sentence = Blind, hold.Evidence
		if st.blind >= s.Failures {
			v.stop(hold)
		}
	case st.failures < s.Failures:
		v.Reason, v.Sentence = Counting, fmt.Sprintf("%s; a failover needs %d.", failed, s.Failures)
		v.Clear = []Reason{Blind}
	case len(witnesses) < s.Corroborate:
		v.Reason, v.Clear = Uncorroborated, slices.Clone(Stops)
		v.Sentence = fmt.Sprintf("%s, but too few second probes confirm it: %d down, and a failover needs %d.", failed, len(witnesses), s.Corroborate)
	default:
		if len(witnesses) > 0 {
			failed += "; also down: " + describe(witnesses)
		}
		v.due(s, failed+".")
	}
}

// due finishes the verdict of a round that meets the rule.
func (v *Verdict) due(s Settings, evidence string) {
	v.Evidence = evidence
	switch {
	case len(v.Holds) > 0:
		hold := v.Holds[0]
		hold.Evidence = fmt.Sprintf("%s Not failing over: %s", evidence, hold.Evidence)
		v.stop(hold)
	case s.Mode == Approve:
		v.stop(Finding{
			Reason: AwaitingApproval, Evidence: evidence + " The failover is waiting for approval.",
			Cure: `If you agree, approve it: failover-monitor approve --reason "..."`,
		})
	case s.Mode == Observe:
		v.stop(Finding{Reason: ObserveOnly, Evidence: evidence + " A failover is due, but the mode is observe, which changes nothing.", Cure: override})
	default:
		v.Reason, v.Sentence, v.Clear = Confirmed, evidence, slices.Clone(Stops)
	}
}

func (v *Verdict) stop(f Finding) {
	f.Urgent = true
	v.Reason, v.Sentence, v.Raise = f.Reason, f.Evidence, []Finding{f}
	v.Clear = slices.DeleteFunc(slices.Clone(Stops), func(r Reason) bool { return r == f.Reason })
}

func rounds(n int) string {
	if n == 1 {
		return "1 round of probes"
	}
	return fmt.Sprintf("%d rounds of probes in a row", n)
}
