package bench

import (
	"os"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

const defaultLease = 20 * time.Second

func guarded(binary, guard, name string, cycle, lease time.Duration, keys ...string) contender {
	c := monitored(binary, name, cycle, lab.Blackhole, keys...)
	return contender{c.name, cycle, func(r *rig) (func(), func() error) {
		r.ok(r.AddGuards(guard, lease))
		tick, strike := c.arm(r)
		r.ok(r.AwaitLease(r.ctx))
		return tick, strike
	}}
}

// BenchmarkGuardTuned times the way from a site's going silent to the first commit, with a short lease.
func BenchmarkGuardTuned(b *testing.B) {
	medians := race(b, times(9), 1,
		guarded(build(b), buildGuard(b), "1 s, a lease of 3 s", time.Second, 3*time.Second, `interval = "1s"`),
		patroniLosing("ttl 3", 3, 1, 1, (*rig).silenceNode))
	b.ReportMetric(medians[0]/medians[1], "ours/patroni")
}

// BenchmarkGuardDefault does the same with the default lease, beside the same settings without guards.
func BenchmarkGuardDefault(b *testing.B) {
	binary, guard := build(b), buildGuard(b)
	const quick, interval = `interval = "5s"`, 20 * time.Second
	all := []contender{
		guarded(binary, guard, "5 s, guards", 5*time.Second, defaultLease, quick), monitored(binary, "5 s", 5*time.Second, lab.Blackhole, quick),
		guarded(binary, guard, "defaults, guards", interval, defaultLease), monitored(binary, "defaults", interval, lab.Blackhole),
	}
	medians := race(b, times(5), len(all), all...)
	b.ReportMetric(medians[0]/medians[1], "guarded/not-at-5s")
	b.ReportMetric(medians[2]/medians[3], "guarded/not-at-defaults")
}

// BenchmarkGuardSize compares the idle guards, and their program, with the monitor.
func BenchmarkGuardSize(b *testing.B) {
	binary, guard := build(b), buildGuard(b)
	r := newRig(b)
	r.ok(r.AddGuards(guard, defaultLease))
	daemon := r.watch(binary, detect()...)
	time.Sleep(30 * time.Second)
	var guards, monitor samples
	began, used := time.Now(), cpu(b, r.Primary.Guard.Process())
	for range times(31) {
		time.Sleep(time.Second)
		guards = append(guards, max(privateMB(b, r.Primary.Guard.Process()), privateMB(b, r.Standby.Guard.Process())))
		monitor = append(monitor, privateMB(b, daemon))
	}
	report("the primary's guard, of one processor", "%", samples{100 * float64(cpu(b, r.Primary.Guard.Process())-used) / float64(time.Since(began))})
	b.ReportMetric(report("the larger guard's private memory", "MB", guards)/report("the monitor's", "MB", monitor), "guard/monitor-memory")
	size := func(name, path string) float64 {
		info, err := os.Stat(path)
		expect.OK(b, err)
		return report(name, "MB", samples{float64(info.Size()) / 1e6})
	}
	b.ReportMetric(size("the guard's program", guard)/size("the monitor's", binary), "guard/monitor-size")
}
