package rescue

import (
	"fmt"
	"os"
	"runtime"
	"runtime/metrics"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"failover-monitor/internal/lab/expect"
)

const runs = 7

// cost is that of one rescue: the median of its time, the mean of its CPU time, and the most of its memory.
type cost struct{ seconds, cpu, heapMB float64 }

// measure loses so many rows: half inserted, and of the rest, spread evenly over the table, four updated for each one deleted.
func measure(s server, tableRows, lost int) cost {
	s.do("DROP TABLE IF EXISTS t; CREATE TABLE t (id int, v int, pad text)",
		fmt.Sprintf("INSERT INTO t SELECT i, 0, repeat('x', 100) FROM generate_series(1, %d) i", tableRows), "ALTER TABLE t ADD PRIMARY KEY (id)", "VACUUM t", "SELECT pg_switch_wal()", "CHECKPOINT")
	job := s.fork()
	s.do(fmt.Sprintf(`DO $$ BEGIN FOR i IN 1..%d LOOP
		INSERT INTO t VALUES (-i, 0, repeat('x', 100));
		IF i %% 5 = 0 THEN DELETE FROM t WHERE id = i * %d; ELSE UPDATE t SET v = 1 WHERE id = i * %[2]d; END IF;
		COMMIT; END LOOP; END $$`, lost/2, tableRows/(lost/2)), flush, "CHECKPOINT")
	rescue := func() {
		r := s.rescue(job).complete()
		expect.Equal(s, r.Rows+r.Deletes, int64(lost))
	}
	var seconds, heaps []float64
	for range 3 {
		runtime.GC()
		heaps = append(heaps, peakHeap(rescue))
	}
	before := s.cpu()
	for range runs {
		began := time.Now()
		rescue()
		seconds = append(seconds, time.Since(began).Seconds())
	}
	slices.Sort(seconds)
	c := cost{seconds[runs/2], (s.cpu() - before) / runs, slices.Max(heaps)}
	s.Logf("%d of %d rows: %.3f s (%.3f-%.3f), %.3f s of CPU, %.1f MB of heap", lost, tableRows, c.seconds, seconds[0], seconds[runs-1], c.cpu, c.heapMB)
	return c
}

// cpu is the seconds that this process has used, and the server's sessions that have ended.
func (s server) cpu() float64 {
	var own syscall.Rusage
	expect.OK(s, syscall.Getrusage(syscall.RUSAGE_SELF, &own))
	expect.OK(s, s.AwaitTrue(s.Context(), "SELECT count(*) = 1 FROM pg_stat_activity WHERE backend_type = 'client backend'"))
	stat, err := os.ReadFile("/proc/" + strings.Fields(s.File("postmaster.pid"))[0] + "/stat")
	expect.OK(s, err)
	fields := strings.Fields(string(stat))
	return float64(own.Utime.Nano()+own.Stime.Nano())/1e9 + float64(number(fields[15])+number(fields[16]))/100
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
	base, moreLost, largerTable := measure(s, 300_000, 10_000), measure(s, 300_000, 100_000), measure(s, 3_000_000, 10_000)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(moreLost.seconds/base.seconds, "time/10x-lost")
	b.ReportMetric(moreLost.cpu/base.cpu, "cpu/10x-lost")
	b.ReportMetric(moreLost.heapMB/base.heapMB, "heap/10x-lost")
	b.ReportMetric(largerTable.seconds/base.seconds, "time/10x-table")
	b.ReportMetric(largerTable.cpu/base.cpu, "cpu/10x-table")
}
