package running

import (
	"context"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/sample"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/seat"
	"failover-monitor/internal/monitor/snapshot"
)

// on returns a driver whose loop has the given state, and a way to ask a gate that does not wait.
func on(t *testing.T, s *snapshot.Snapshot) (*Driver, func(actions.Gate) string) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	d := &Driver{Host: snapshot.Host{Turn: func(change func(snapshot.Snapshot)) { change(*s) }, Latest: func() snapshot.Snapshot { return *s }}}
	return d, func(gate actions.Gate) string {
		if clearance := gate(ctx, *s.Run); clearance.Evidence == nil {
			return clearance.Drop
		}
		return "go"
	}
}

func TestAnAutomaticRunGoesOnOnlyWhileAFreshRoundMeetsTheRule(t *testing.T) {
	s := sample.Latched(record.Preparing)
	d, ask := on(t, &s)
	for reason, want := range map[decide.Reason]string{decide.Confirmed: "go", decide.Healthy: "east is healthy again", decide.DataLoss: "", decide.Counting: ""} {
		s.Last = sample.Look(reason)
		expect.Equal(t, []any{ask(d.RoundGate()), d.State.Waiting}, []any{want, want == ""})
	}
	s.Last = sample.Look(decide.Confirmed)
	s.Last.Round.End = time.Now().Add(-time.Minute)
	expect.Equal(t, ask(d.RoundGate()), "")
}

func TestOnlyTheWaitBehindOurOwnFenceHasALimit(t *testing.T) {
	for marked, want := range map[bool]bool{true: true, false: false} {
		s := sample.Latched(record.Preparing)
		d, ask := on(t, &s)
		s.Last = sample.Look(decide.DataLoss)
		s.Last.Round.Active.Database.Marked = marked
		gate := d.RoundGate()
		expect.Equal(t, ask(gate), "")
		s.At = s.At.Add(81 * time.Second)
		expect.Equal(t, ask(gate) != "", want)
	}
}

func TestAPauseStopsOnlyARunThatWasOrderedBeforeIt(t *testing.T) {
	s := sample.Latched(record.Preparing)
	d, ask := on(t, &s)
	gate := d.unlessPaused(PersonGate(d.Host, sample.Look(decide.Confirmed)))
	s.Pause = record.Pause{At: s.At, Until: s.At.Add(time.Hour), By: "ops"}
	expect.Equal(t, ask(gate), "it was paused by ops")
	s.Latch.At = s.At.Add(time.Second)
	expect.Equal(t, ask(gate), "go")
}

func TestAStoppedExecutionCannotCross(t *testing.T) {
	s := sample.Latched(record.Preparing)
	d, _ := on(t, &s)
	stopped, stop := context.WithCancel(t.Context())
	stop()
	expect.Equal(t, journal{d, 1, stopped}.Save(sample.Run(record.Asked)), context.Canceled)
}

func TestAnExecutionOfAnEarlierTermCannotWrite(t *testing.T) {
	s := sample.Latched(record.Preparing)
	s.Seat.Term = 2
	d, _ := on(t, &s)
	expect.Equal(t, journal{d, 1, t.Context()}.Save(sample.Run(record.Preparing)), seat.ErrDeposed)
}
