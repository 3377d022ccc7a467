package bench

import (
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

// BenchmarkFailoverTuned times the way from killing the primary to the first commit, with short detection windows.
func BenchmarkFailoverTuned(b *testing.B) {
	binary := build(b)
	const second = `interval = "1s"`
	medians := race(b, times(9), 1,
		monitored(binary, "1 s, 3 failures", time.Second, lab.Refuse, second),
		repmgr("1 s, 3 attempts", time.Second, "monitor_interval_secs = 1\nreconnect_attempts = 3\nreconnect_interval = 1"),
		patroni("ttl 3", 3, 1, 1),
		autoFailover("unhealthy after 3 s", time.Second, "health_check_period = 1000", "health_check_timeout = 1000", "health_check_max_retries = 1",
			"health_check_retry_delay = 500", "node_considered_unhealthy_timeout = 3000", "primary_demote_timeout = 1000"),
		monitored(binary, "1 s, recheck 100 ms", time.Second, lab.Refuse, second, `recheck = "100ms"`),
		patroni("ttl 2", 2, 1, 1))
	b.ReportMetric(medians[0]/slices.Min(medians[1:4]), "ours/best-at-3s")
	b.ReportMetric(medians[4]/min(medians[5], slices.Min(medians[1:4])), "recheck/fastest")
}

// BenchmarkFailoverDefault does the same at each tool's defaults. They mostly wait, so all run side by side.
func BenchmarkFailoverDefault(b *testing.B) {
	binary := build(b)
	const interval = 20 * time.Second
	all := []contender{
		monitored(binary, "defaults", interval, lab.Refuse),
		monitored(binary, "recheck 2 s", interval, lab.Refuse, `recheck = "2s"`),
		patroni("defaults", 30, 10, 10),
		repmgr("defaults", 2*time.Second, ""),
		autoFailover("defaults", 5*time.Second),
		monitored(binary, "defaults, black hole", interval, lab.Blackhole),
		monitored(binary, "recheck 2 s, black hole", interval, lab.Blackhole, `recheck = "2s"`),
	}
	medians := race(b, times(5), len(all), all...)
	b.ReportMetric(medians[0]/slices.Min(medians[2:5]), "ours/best")
	b.ReportMetric(medians[1]/slices.Min(medians[2:5]), "recheck/best")
}

// race runs each contender several times, width at once, and returns their medians in seconds.
//
// Where in a tool's cycle the primary dies decides much of the result. So each run takes a
// random moment from its own part of the cycle, and every tool gets the same moments.
func race(b *testing.B, runs, width int, contenders ...contender) (medians []float64) {
	results := make([]samples, len(contenders))
	for run := range runs {
		phase := (float64(run) + rand.Float64()) / float64(runs)
		for first := 0; first < len(contenders); first += width {
			for i, seconds := range heat(b, phase, contenders[first:first+width]) {
				results[first+i] = append(results[first+i], seconds)
			}
		}
	}
	for i, c := range contenders {
		medians = append(medians, report(c.name, "s", results[i]))
	}
	return medians
}

func heat(b *testing.B, phase float64, contenders []contender) []float64 {
	seconds, errs := make([]float64, len(contenders)), make([]error, len(contenders))
	var runs []func()
	for i, c := range contenders {
		r := newRig(b)
		defer r.close()
		tick, strike := c.arm(r)
		r.streaming()
		writer := r.connect(r.Standby)
		runs = append(runs, func() {
			time.Sleep(3 * time.Second) // For the agents to settle.
			tick()
			time.Sleep(time.Duration(phase * float64(c.cycle)))
			start := time.Now()
			if errs[i] = strike(); errs[i] == nil {
				var committed time.Time
				committed, errs[i] = firstCommit(r.ctx, writer, 10*time.Millisecond)
				seconds[i] = committed.Sub(start).Seconds()
			}
		})
	}
	var wg sync.WaitGroup
	for _, run := range runs {
		wg.Go(run)
	}
	wg.Wait()
	for _, err := range errs {
		expect.OK(b, err)
	}
	return seconds
}
