package bench

import (
	"strings"
	"testing"
	"time"

	"failover-monitor/internal/lab"
)

// BenchmarkSwitchover times the longest pause in the writes of busy clients, in turns with the usual way by hand.
func BenchmarkSwitchover(b *testing.B) {
	binary, guard := build(b), buildGuard(b)
	ours := func(r *rig) func() {
		r.watch(binary, detect()...)
		return func() {
			r.ok(r.Command(r.ctx, binary, "switchover", "--to", r.Standby.Name, "--reason", "benchmark", "--yes").Run())
		}
	}
	guarded := func(r *rig) func() {
		r.ok(r.AddGuards(guard, defaultLease))
		move := ours(r)
		r.until("both grantors", func() bool { return strings.Contains(r.Primary.Guard.Output(), "grantors=monitor,peer") })
		return move
	}
	pgCtl := func(r *rig) func() {
		return func() {
			r.shell(r.Primary, `pg_ctl stop -m fast`)
			r.shell(r.Standby, `pg_ctl promote`)
		}
	}
	var direct, leased, viaDNS, byHand samples
	for range times(15) {
		direct, viaDNS, byHand = append(direct, pause(b, ours, false)), append(viaDNS, pause(b, ours, true)), append(byHand, pause(b, pgCtl, false))
		leased = append(leased, pause(b, guarded, false))
	}
	baseline := report("pg_ctl stop and promote, clients that try both servers", "ms", byHand)
	b.ReportMetric(report("switchover, clients that try both servers", "ms", direct)/baseline, "ours/by-hand")
	b.ReportMetric(report("switchover with guards, clients that try both servers", "ms", leased)/baseline, "guarded/by-hand")
	report("switchover, clients that follow DNS", "ms", viaDNS)
}

// pause fails the benchmark if an acknowledged row is lost.
func pause(b *testing.B, prepare func(*rig) (move func()), viaDNS bool) float64 {
	r := newRig(b)
	defer r.close()
	move := prepare(r)
	load := lab.Load{Route: func() *lab.Site { return r.Primary }, Else: r.Standby, Writers: 4, Pause: time.Millisecond}
	if viaDNS {
		load.Route, load.Else = r.Resolve, nil
	}
	client := lab.Write(r.ctx, load)
	r.until("a steady load", func() bool { return client.Acknowledged(r.Primary) > 2000 })
	move()
	r.until("writes at the new site", func() bool { return client.Acknowledged(r.Standby) > 100 })
	outcome, err := client.Outcome(r.ctx, r.Standby)
	r.ok(err)
	if outcome.Lost > 0 {
		b.Fatalf("%d of %d acknowledged rows were lost", outcome.Lost, outcome.Acknowledged)
	}
	return milliseconds(outcome.Downtime)
}
