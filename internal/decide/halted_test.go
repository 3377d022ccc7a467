package decide_test

import (
	"testing"
	"time"

	"failover-monitor/internal/decide"
	"failover-monitor/internal/lab/expect"
)

func TestAHaltedPrimaryHoldsNothingOnlyIfTheStandbyHasItsShutdown(t *testing.T) {
	settings := decide.Settings{Mode: decide.Auto, Interval: time.Second, Timeout: time.Second, Failures: 3, MaxDataLoss: time.Minute, Database: true}
	halted := decide.Database{Error: "stopped", Halted: true, Marked: true, Unwritable: "it is fenced", Cluster: "7", Position: 100}
	for name, c := range map[string]struct {
		standby decide.Database
		holds   []decide.Reason
	}{
		"this shutdown":     {decide.Database{Final: true, Cluster: "7", Position: 220}, nil},
		"no shutdown":       {decide.Database{Cluster: "7", Position: 220}, []decide.Reason{decide.DataLoss}},
		"an earlier one":    {decide.Database{Final: true, Cluster: "7", Position: 100}, []decide.Reason{decide.DataLoss}},
		"another cluster's": {decide.Database{Final: true, Cluster: "8", Position: 220}, []decide.Reason{decide.DataLoss}},
	} {
		t.Run(name, func(t *testing.T) {
			c.standby.Reached, c.standby.Replica = true, true
			_, verdict := decide.Next(settings, decide.State{}, decide.Round{
				Start: epoch, End: epoch, Standby: decide.Site{Name: "west", Database: c.standby},
				Active: decide.Site{Name: "east", Database: halted, Probes: []decide.Probe{{Name: "api", ID: "api", Trigger: true, Health: decide.Up}}},
			})
			var holds []decide.Reason
			for _, hold := range verdict.Holds {
				holds = append(holds, hold.Reason)
			}
			expect.Equal(t, holds, c.holds)
			expect.Equal(t, len(verdict.Faults), 1)
			expect.Has(t, verdict.Faults[0], "cannot_write", "it is fenced", "failover-monitor abort")
		})
	}
}
