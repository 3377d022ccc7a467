package rescue

import (
	"fmt"
	"runtime"
	"runtime/metrics"
	"slices"
	"testing"
	"time"

	"failover-monitor/internal/lab/expect"
)

// cost is the median of several rescues.
type cost struct{ seconds, heapMB float64 }

// measure loses so many rows: half inserted, and of the rest, spread evenly over the table, four updated for each one deleted.
func measure(s server, tableRows, lost int) cost {
	s.do("DROP TABLE IF EXISTS t; CREATE TABLE t (id int, v int, pad text)",
		fmt.Sprintf("INSERT INTO t SELECT i, 0, repeat('x', 100) FROM generate_series(1, %d) i", tableRows), "ALTER TABLE t ADD PRIMARY KEY (id)", "VACUUM t", "SELECT pg_switch_wal()", "CHECKPOINT")
	job := s.fork()
	s.do(fmt.Sprintf(`DO $$ BEGIN FOR i IN 1..%d LOOP
		INSERT INTO t VALUES (-i, 0, repeat('x', 100));
		IF i %% 5 = 0 THEN DELETE FROM t WHERE id = i * %d; ELSE UPDATE t SET v = 1 WHERE id = i * %[2]d; END IF;
		COMMIT; END LOOP; END $$`, lost/2, tableRows/(lost/2)), flush, "CHECKPOINT")
	var seconds, heaps []float64
	for range 7 {
		var r result
		runtime.GC()
		began := time.Now()
		heaps = append(heaps, peakHeap(func() { r = s.rescue(job).complete() }))
		seconds = append(seconds, time.Since(began).Seconds())
		expect.Equal(s, r.Rows+r.Deletes, int64(lost))
	}
	slices.Sort(seconds)
	slices.Sort(heaps)
	s.Logf("%d of %d rows: %.3f s (%.3f-%.3f), %.1f MB of heap", lost, tableRows, seconds[3], seconds[0], seconds[6], heaps[3])
	return cost{seconds[3], heaps[3]}
}

// peakHeap counts garbage too, since it takes memory as well.
func peakHeap(work func()) float64 {
	done, peak := make(chan struct{}), make(chan uint64)
	go func() {
		sample, most := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}, uint64(0)
		for {
			metrics.Read(sample)
			most = max(most, sample[0].Value.Uint64())
			select {
			case <-done:
				peak <- most
				return
			case <-time.After(time.Millisecond):
			}
		}
	}()
	work()
	close(done)
	return float64(<-peak) / (1 << 20)
}

func BenchmarkRescue(b *testing.B) {
	s := startAlone(b)
	expect.OK(b, s.Set(b.Context(), "wal_keep_size = '1GB'", "max_wal_size = '4GB'"))
	base, moreLost, largerTable := measure(s, 500_000, 10_000), measure(s, 500_000, 100_000), measure(s, 5_000_000, 10_000)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(moreLost.seconds/base.seconds, "time/10x-lost")
	b.ReportMetric(moreLost.heapMB/base.heapMB, "heap/10x-lost")
	b.ReportMetric(largerTable.seconds/base.seconds, "time/10x-table")
}
