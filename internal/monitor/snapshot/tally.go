package snapshot

import (
	"maps"
	"slices"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
)

const (
	stripLength  = 90
	keptFailures = 50
)

// ProbeFailure is a stretch of rounds in which a probe of the active site was not up.
// These are kept apart from the strips, so that a healthy morning does not push out the night.
type ProbeFailure struct {
	Site   string    `json:"site"`
	Probe  string    `json:"probe"`
	Cause  string    `json:"cause"`
	First  time.Time `json:"first"`
	Last   time.Time `json:"last"`
	Rounds int       `json:"rounds"`
}

// Tally is what the monitor remembers for people to look at. No decision reads it. Its methods return a new one.
type Tally struct {
	// Rounds, Transitions and Runs are totals since the process started. Transitions counts entries into each state.
	Rounds      int
	Transitions map[string]int
	Runs        map[actions.Outcome]int
	// Strips has a letter for each recent round, by probe ID.
	Strips   map[string]string
	Failures []ProbeFailure
}

// Entered counts an entry into a state.
func (t Tally) Entered(state string) Tally {
	t.Transitions = plusOne(t.Transitions, state)
	return t
}

// Ended counts a run.
func (t Tally) Ended(outcome actions.Outcome) Tally {
	t.Runs = plusOne(t.Runs, outcome)
	return t
}

func plusOne[K comparable](counts map[K]int, key K) map[K]int {
	next := map[K]int{}
	maps.Copy(next, counts)
	next[key]++
	return next
}

var letters = map[decide.Health]string{decide.Up: "u", decide.Down: "d", decide.Unknown: "?"}

// After counts a round.
func (t Tally) After(r decide.Round) Tally {
	t.Rounds, t.Failures = t.Rounds+1, slices.Clone(t.Failures)
	for _, p := range r.Active.Probes {
		if p.Health != decide.Up {
			t.Failures = t.withFailure(r, p)
		}
	}
	strips := make(map[string]string, len(t.Strips))
	for i, p := range slices.Concat(r.Active.Probes, r.Standby.Probes) {
		letter := letters[p.Health]
		if p.Health == decide.Down && i >= len(r.Active.Probes) {
			letter = "s"
		}
		strip := t.Strips[p.ID] + letter
		strips[p.ID] = strip[max(0, len(strip)-stripLength):]
	}
	t.Strips = strips
	return t
}

func (t Tally) withFailure(r decide.Round, p decide.Probe) []ProbeFailure {
	if strip := t.Strips[p.ID]; strings.HasSuffix(strip, "d") || strings.HasSuffix(strip, "?") {
		for i, f := range slices.Backward(t.Failures) {
			if f.Site == r.Active.Name && f.Probe == p.Name {
				t.Failures[i].Last, t.Failures[i].Cause, t.Failures[i].Rounds = r.Start, p.Cause, f.Rounds+1
				return t.Failures
			}
		}
	}
	t.Failures = append(t.Failures, ProbeFailure{Site: r.Active.Name, Probe: p.Name, Cause: p.Cause, First: r.Start, Last: r.Start, Rounds: 1})
	return t.Failures[max(0, len(t.Failures)-keptFailures):]
}
