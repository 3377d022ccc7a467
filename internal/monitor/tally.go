package monitor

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

// Counts are totals since the process started.
type Counts struct {
	Rounds int
	// Transitions counts entries into each state.
	Transitions map[State]int
	Runs        map[actions.Outcome]int
}

// tally is what the monitor remembers for people to look at. No decision reads it.
type tally struct {
	Counts
	state    State
	reason   decide.Reason
	strips   map[string]string
	failures []ProbeFailure
}

func newTally() tally {
	return tally{Counts: Counts{Transitions: map[State]int{}, Runs: map[actions.Outcome]int{}}}
}

var letters = map[decide.Health]string{decide.Up: "u", decide.Down: "d", decide.Unknown: "?"}

func (t *tally) round(r decide.Round) {
	t.Rounds++
	for _, p := range r.Active.Probes {
		if p.Health != decide.Up {
			t.failure(r, p)
		}
	}
	strips := make(map[string]string, len(t.strips))
	for i, p := range slices.Concat(r.Active.Probes, r.Standby.Probes) {
		letter := letters[p.Health]
		if p.Health == decide.Down && i >= len(r.Active.Probes) {
			letter = "s"
		}
		strip := t.strips[p.ID] + letter
		strips[p.ID] = strip[max(0, len(strip)-stripLength):]
	}
	t.strips = strips
}

func (t *tally) failure(r decide.Round, p decide.Probe) {
	if strip := t.strips[p.ID]; strings.HasSuffix(strip, "d") || strings.HasSuffix(strip, "?") {
		for i, f := range slices.Backward(t.failures) {
			if f.Site == r.Active.Name && f.Probe == p.Name {
				t.failures[i].Last, t.failures[i].Cause, t.failures[i].Rounds = r.Start, p.Cause, f.Rounds+1
				return
			}
		}
	}
	t.failures = append(t.failures, ProbeFailure{Site: r.Active.Name, Probe: p.Name, Cause: p.Cause, First: r.Start, Last: r.Start, Rounds: 1})
	t.failures = t.failures[max(0, len(t.failures)-keptFailures):]
}

// noteState logs and counts a change of state, and returns the state.
func (m *Monitor) noteState() (State, decide.Reason) {
	state, reason, sentence := m.account()
	if !m.looping {
		return state, reason
	}
	if state != m.tally.state {
		m.tally.Transitions[state]++
		m.fireHooks(actions.Change{
			Service: m.estate.Name, State: string(state), Previous: string(m.tally.state), Reason: string(reason), Sentence: sentence, Active: m.active(),
		})
	}
	if state != m.tally.state || reason != m.tally.reason {
		m.log.Info("state", "state", state, "reason", reason, "sentence", sentence)
	}
	m.tally.state, m.tally.reason = state, reason
	return state, reason
}

// Counts returns the totals.
func (m *Monitor) Counts() Counts {
	m.mu.Lock()
	defer m.mu.Unlock()
	return Counts{m.tally.Rounds, maps.Clone(m.tally.Transitions), maps.Clone(m.tally.Runs)}
}
