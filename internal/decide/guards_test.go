package decide_test

import (
	"testing"
	"time"

	"failover-monitor/internal/decide"
	"failover-monitor/internal/lab/expect"
)

// TestTheLeaseLiftsStillStreaming plays a site that goes silent after the round at 0 s, with rounds 5 s apart and a lease of 20 s.
// Without guards the standby's open link would hold the failover until 35 s.
func TestTheLeaseLiftsStillStreaming(t *testing.T) {
	const lease = 20 * time.Second
	at := func(seconds int) time.Time { return epoch.Add(time.Duration(seconds) * time.Second) }
	for name, c := range map[string]struct {
		// change is given each round, and the seconds at which it begins.
		change func(*decide.Round, int)
		// moves is the first round that confirms.
		moves int
	}{
		"both grants have run out":                      {func(*decide.Round, int) {}, 20},
		"the monitor granted later":                     {func(r *decide.Round, _ int) { r.Granted = at(28) }, 30},
		"the standby's guard goes on granting":          {func(r *decide.Round, now int) { r.Standby.Guard.Granted = at(now + 20) }, 40},
		"the standby's guard cannot say":                {func(r *decide.Round, _ int) { r.Standby.Guard = decide.Guard{Configured: true, Refused: true} }, 40},
		"the guard was seen down":                       {func(r *decide.Round, _ int) { r.Active.Guard = decide.Guard{Configured: true} }, 40},
		"the guard was not enforcing":                   {func(r *decide.Round, _ int) { r.Active.Guard.Enforcing = false }, 40},
		"the guard had another server":                  {func(r *decide.Round, _ int) { r.Active.Guard.Primary = false }, 40},
		"its host tells the peer that no guard listens": {func(r *decide.Round, now int) { r.Standby.Guard.PeerRefused = now == 5 }, 40},
		"the standby hears the primary after its lease": {func(r *decide.Round, now int) {
			r.Standby.Database.Receiver.Silence = time.Duration(max(0, now-20)) * time.Second
		}, 60},
	} {
		t.Run(name, func(t *testing.T) {
			settings := decide.Settings{Mode: decide.Auto, Interval: 5 * time.Second, Timeout: time.Second, Failures: 3, MaxDataLoss: time.Hour, Database: true}
			var state decide.State
			var verdict decide.Verdict
			now := -5
			for verdict.Reason != decide.Confirmed && now < 100 {
				now += 5
				guard := decide.Guard{Configured: true, Reached: true, Cluster: "1", Running: true, Enforcing: true, Holder: "east", Length: lease}
				db := decide.Database{Reached: true, Cluster: "1", Timeline: 1, Position: 1}
				r := decide.Round{Start: at(now), End: at(now + 1), Granted: at(20), Active: decide.Site{Name: "east"}, Standby: decide.Site{Name: "west", Database: db, Guard: guard}}
				r.Standby.Database.Replica, r.Standby.Guard.Granted = true, at(20)
				r.Standby.Database.Receiver = decide.Receiver{Running: true, Timeout: time.Minute, Silence: time.Duration(now) * time.Second}
				r.Active.Probes, r.Active.Guard = []decide.Probe{{ID: "api", Trigger: true, Health: decide.Down}}, decide.Guard{Configured: true}
				if guard.Primary = true; now == 0 {
					r.Active.Probes[0].Health, r.Active.Database, r.Active.Guard = decide.Up, db, guard
				}
				c.change(&r, now)
				state, verdict = decide.Next(settings, state, r)
			}
			expect.Equal(t, now, c.moves)
		})
	}
}
