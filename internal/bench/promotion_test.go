package bench

import (
	"math/rand/v2"
	"testing"
	"time"

	"failover-monitor/internal/lab"
)

// BenchmarkPromotion times the way from the deciding round to the first commit, just after
// the primary's connection has closed, in turns with a bare pg_promote on a twin pair.
func BenchmarkPromotion(b *testing.B) {
	binary := build(b)
	var ours, bare, hasty samples
	for i := range times(50) {
		ours, bare = append(ours, monitoredPromotion(b, binary)), append(bare, barePromotion(b, 200*time.Millisecond))
		if i%5 == 0 {
			hasty = append(hasty, barePromotion(b, 0))
		}
	}
	report("bare pg_promote, as the connection closes", "ms", hasty)
	floor, median := report("bare pg_promote, 200 ms later", "ms", bare), report("failover-monitor", "ms", ours)
	b.ReportMetric(median-floor, "ms-over-bare")
	b.ReportMetric(median/floor, "ours/bare")
}

const eager = 2 * time.Millisecond

func barePromotion(b *testing.B, after time.Duration) float64 {
	r := newRig(b)
	defer r.close()
	control, writer := r.connect(r.Standby), r.connect(r.Standby)
	defer control.Close(r.ctx)
	r.ok(r.kill())
	time.Sleep(after)
	start := time.Now()
	_, err := control.Exec(r.ctx, "SELECT pg_promote(false)")
	r.ok(err)
	committed, err := firstCommit(r.ctx, writer, eager)
	r.ok(err)
	return milliseconds(committed.Sub(start))
}

// monitoredPromotion needs one failure, and kills the primary a moment before a round.
// The clock starts with that round, so it includes the probes and the standby's sample.
func monitoredPromotion(b *testing.B, binary string) float64 {
	r := newRig(b)
	defer r.close()
	writer := r.connect(r.Standby)
	r.watch(binary, detect(`interval = "1s"`, `failures = 1`)...)
	s, err := r.Status(r.ctx)
	r.ok(err)
	time.Sleep(time.Until(s.LastRound.Add(time.Second - 30*time.Millisecond - rand.N(10*time.Millisecond))))
	r.ok(r.kill())
	committed, err := firstCommit(r.ctx, writer, eager)
	r.ok(err)
	return milliseconds(committed.Sub(r.failedOver().Run.OutageAt))
}

// BenchmarkSwitchover times the longest pause in the writes of busy clients, in turns with the usual way by hand.
func BenchmarkSwitchover(b *testing.B) {
	binary := build(b)
	var direct, viaDNS, byHand samples
	for range times(15) {
		pauses := pausesDuring(b, func(r *rig) func() {
			r.watch(binary)
			return func() {
				r.ok(r.Command(r.ctx, binary, "switchover", "--to", r.Standby.Name, "--reason", "benchmark", "--yes").Run())
			}
		})
		direct, viaDNS = append(direct, pauses[0]), append(viaDNS, pauses[1])
		byHand = append(byHand, pausesDuring(b, func(r *rig) func() {
			return func() {
				r.shell(r.Primary, `pg_ctl stop -m fast`)
				r.shell(r.Standby, `pg_ctl promote`)
			}
		})[0])
	}
	baseline := report("pg_ctl stop and promote, clients that try both servers", "ms", byHand)
	b.ReportMetric(report("switchover, clients that try both servers", "ms", direct)/baseline, "ours/by-hand")
	report("switchover, clients that follow DNS", "ms", viaDNS)
}

// pausesDuring returns the pause for clients that try both servers, and for those that follow DNS. It fails if a row is lost.
func pausesDuring(b *testing.B, prepare func(*rig) (move func())) (pauses [2]float64) {
	r := newRig(b)
	defer r.close()
	move := prepare(r)
	clients := []*lab.Client{
		lab.Write(r.ctx, lab.Load{Route: func() *lab.Site { return r.Primary }, Else: r.Standby, Writers: 4, Pause: time.Millisecond}),
		lab.Write(r.ctx, lab.Load{Route: r.Resolve, Writers: 4, Pause: time.Millisecond}),
	}
	time.Sleep(2 * time.Second)
	move()
	for i, client := range clients {
		if i == 0 || r.Resolve() == r.Standby {
			r.until("writes at the new site", func() bool { return client.Acknowledged(r.Standby) > 100 })
		}
		outcome, err := client.Outcome(r.ctx, r.Standby)
		r.ok(err)
		if pauses[i] = milliseconds(outcome.Downtime); outcome.Lost > 0 {
			b.Fatalf("%d of %d acknowledged rows were lost", outcome.Lost, outcome.Acknowledged)
		}
	}
	return pauses
}
