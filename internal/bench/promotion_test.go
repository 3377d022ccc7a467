package bench

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// BenchmarkPromotion times the way from the start of the deciding round to the first commit, in turns
// with a bare pg_promote on a twin pair. Either comes 200 ms after the primary's death.
func BenchmarkPromotion(b *testing.B) {
	binary := build(b)
	var ours, bare samples
	for range times(25) {
		ours, bare = append(ours, monitoredPromotion(b, binary, 3)), append(bare, barePromotion(b, 2*recheck))
	}
	floor, median := report("bare pg_promote", "ms", bare), report("failover-monitor", "ms", ours)
	b.ReportMetric(median-floor, "ms-over-bare")
	b.ReportMetric(median/floor, "ours/bare")
}

// BenchmarkPromotionAsTheLinkCloses does the same as soon after the death as each can, when PostgreSQL tends to stall.
func BenchmarkPromotionAsTheLinkCloses(b *testing.B) {
	binary := build(b)
	var ours, bare samples
	for i := range times(50) {
		if ours = append(ours, monitoredPromotion(b, binary, 1)); i%5 == 0 {
			bare = append(bare, barePromotion(b, 0))
		}
	}
	report("bare pg_promote", "ms", bare)
	report("failover-monitor", "ms", ours)
	b.ReportMetric(slices.Max(ours)/slices.Max(bare), "worst/worst-bare")
}

const eager, recheck = 2 * time.Millisecond, 100 * time.Millisecond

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

// monitoredPromotion kills the primary a moment before a round.
func monitoredPromotion(b *testing.B, binary string, failures int) float64 {
	r := newRig(b)
	defer r.close()
	writer := r.connect(r.Standby)
	canary, rounds := r.canary()
	r.watch(binary, detect(canary, `interval = "1s"`, fmt.Sprintf("recheck = %q", recheck), fmt.Sprint("failures = ", failures))...)
	time.Sleep(time.Until((<-rounds).Add(time.Second - 10*time.Millisecond - rand.N(10*time.Millisecond))))
	r.ok(r.kill())
	committed, err := firstCommit(r.ctx, writer, eager)
	r.ok(err)
	decided := r.failedOver().Run.OutageAt.Add(time.Duration(failures-1) * recheck)
	return milliseconds(committed.Sub(decided))
}
