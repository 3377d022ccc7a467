package bench

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// BenchmarkPromotion times the way from the deciding round to the first commit, in turns with a bare
// pg_promote on a twin pair. Rounds that are close together share a connection, and those further apart need a new login.
func BenchmarkPromotion(b *testing.B) {
	const soon, later = 100 * time.Millisecond, 2500 * time.Millisecond
	binary := build(b)
	var bare samples
	fromStart, fromEnd := map[time.Duration]samples{}, map[time.Duration]samples{}
	for range times(25) {
		bare = append(bare, barePromotion(b, 2*soon))
		for recheck, failures := range map[time.Duration]int{soon: 3, later: 2} {
			start, end := monitoredPromotion(b, binary, failures, recheck)
			fromStart[recheck], fromEnd[recheck] = append(fromStart[recheck], start), append(fromEnd[recheck], end)
		}
	}
	floor := report("bare pg_promote", "ms", bare)
	for _, recheck := range []time.Duration{soon, later} {
		report(fmt.Sprintf("recheck %s, from the round's start", recheck), "ms", fromStart[recheck])
		median := report(fmt.Sprintf("recheck %s, from its last result", recheck), "ms", fromEnd[recheck])
		b.ReportMetric(median-floor, fmt.Sprintf("ms-over-bare-at-%s", recheck))
		b.ReportMetric(median/floor, fmt.Sprintf("ours/bare-at-%s", recheck))
	}
}

// BenchmarkPromotionAsTheLinkCloses does the same as soon after the death as each can, when PostgreSQL tends to stall.
func BenchmarkPromotionAsTheLinkCloses(b *testing.B) {
	binary := build(b)
	var ours, bare samples
	for i := range times(50) {
		fromStart, _ := monitoredPromotion(b, binary, 1, time.Second)
		if ours = append(ours, fromStart); i%5 == 0 {
			bare = append(bare, barePromotion(b, 0))
		}
	}
	report("bare pg_promote", "ms", bare)
	report("failover-monitor", "ms", ours)
	b.ReportMetric(slices.Max(ours)/slices.Max(bare), "worst/worst-bare")
}

const eager = 2 * time.Millisecond

func barePromotion(b *testing.B, after time.Duration) float64 {
	r := newRig(b)
	defer r.close()
	control, writer := r.connect(r.Standby), r.connect(r.Standby)
	defer control.Close(r.ctx)
	time.Sleep(2 * time.Second) // As long as the twin idles.
	r.ok(r.kill())
	time.Sleep(after)
	start := time.Now()
	_, err := control.Exec(r.ctx, "SELECT pg_promote(false)")
	r.ok(err)
	committed, err := firstCommit(r.ctx, writer, eager)
	r.ok(err)
	return milliseconds(committed.Sub(start))
}

// monitoredPromotion kills the primary a moment before a round, and times from either end of the deciding one.
func monitoredPromotion(b *testing.B, binary string, failures int, recheck time.Duration) (fromStart, fromEnd float64) {
	interval := max(time.Second, recheck)
	r := newRig(b)
	defer r.close()
	writer := r.connect(r.Standby)
	canary, rounds := r.canary()
	r.watch(binary, detect(canary, fmt.Sprintf("interval = %q\nrecheck = %q\nfailures = %d", interval, recheck, failures))...)
	time.Sleep(time.Until((<-rounds).Add(interval - 10*time.Millisecond - rand.N(10*time.Millisecond))))
	r.ok(r.kill())
	committed, err := firstCommit(r.ctx, writer, eager)
	r.ok(err)
	run := r.failedOver().Run
	decided := run.OutageAt.Add(time.Duration(failures-1) * recheck)
	return milliseconds(committed.Sub(decided)), milliseconds(committed.Sub(run.Evidence.At))
}
