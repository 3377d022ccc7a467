package bench

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// BenchmarkPromotion times the way from the start of the deciding round to the first commit, in turns with a bare
// pg_promote on a twin pair. Rounds that are close together share a connection, and those further apart each log in.
func BenchmarkPromotion(b *testing.B) {
	const soon, later = 100 * time.Millisecond, 2500 * time.Millisecond
	binary := build(b)
	var bare, warm, cold, coldFromEnd samples
	for i := range times(25) {
		fromStart, _ := monitoredPromotion(b, binary, 3, soon)
		if bare, warm = append(bare, barePromotion(b, 2*soon)), append(warm, fromStart); i%2 == 0 {
			fromStart, fromEnd := monitoredPromotion(b, binary, 2, later)
			cold, coldFromEnd = append(cold, fromStart), append(coldFromEnd, fromEnd)
		}
	}
	floor, median := report("bare pg_promote", "ms", bare), report("failover-monitor, recheck 100 ms", "ms", warm)
	report("failover-monitor, recheck 2.5 s", "ms", cold)
	report("the same, from the round's last result", "ms", coldFromEnd)
	b.ReportMetric(median-floor, "ms-over-bare")
	b.ReportMetric(median/floor, "ours/bare")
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
