package rescue

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"failover-monitor/internal/lab/expect"
)

const runs = 5

// trial is a server with a loss, and what each rescue of it has cost.
type trial struct {
	server
	job             Job
	tableRows, lost int
	seconds, cpus   []float64
	heapMB          float64
}

// lose inserts half of the rows. Of the rest, spread evenly over the table, it updates four for each one that it deletes.
func lose(b *testing.B, tableRows, lost int) *trial {
	s := startAlone(b)
	s.do(fmt.Sprintf("CREATE TABLE t AS SELECT i AS id, 0 AS v, repeat('x', 100) AS pad FROM generate_series(1, %d) i", tableRows),
		"ALTER TABLE t ADD PRIMARY KEY (id)", "VACUUM t", "SELECT pg_switch_wal()", "CHECKPOINT")
	job := s.fork()
	s.do(fmt.Sprintf(`DO $$ BEGIN FOR i IN 1..%d LOOP
		INSERT INTO t VALUES (-i, 0, repeat('x', 100));
		IF i %% 5 = 0 THEN DELETE FROM t WHERE id = i * %d; ELSE UPDATE t SET v = 1 WHERE id = i * %[2]d; END IF;
		COMMIT; END LOOP; END $$`, lost/2, tableRows/(lost/2)), flush, "CHECKPOINT")
	return &trial{server: s, job: job, tableRows: tableRows, lost: lost}
}

func (t *trial) run() {
	r := t.rescue(t.job).complete()
	expect.Equal(t, r.Rows+r.Deletes, int64(t.lost))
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

// peakHeap is the most that work adds. The lab's own heap would put off the collector, so that is made eager.
func peakHeap(work func()) float64 {
	defer debug.SetGCPercent(debug.SetGCPercent(5))
	runtime.GC()
	sample := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(sample)
	before := sample[0].Value.Uint64()
	done, peak := make(chan struct{}), make(chan uint64)
	go func() {
		most := before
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
	return float64(<-peak-before) / (1 << 20)
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func BenchmarkRescue(b *testing.B) {
	base, moreLost, largerTable := lose(b, 300_000, 10_000), lose(b, 300_000, 100_000), lose(b, 3_000_000, 10_000)
	trials := []*trial{base, moreLost, largerTable}
	for _, t := range trials {
		t.heapMB = peakHeap(t.run)
	}
	// They take turns, so that the machine's load falls on all alike.
	for range runs {
		for _, t := range trials {
			cpu, began := t.cpu(), time.Now()
			t.run()
			t.seconds = append(t.seconds, time.Since(began).Seconds())
			t.cpus = append(t.cpus, t.cpu()-cpu)
		}
	}
	for _, t := range trials {
		b.Logf("%d of %d rows: %.2f s (%.2f-%.2f), %.2f s of CPU (%.2f-%.2f), %.1f MB of heap", t.lost, t.tableRows,
			median(t.seconds), slices.Min(t.seconds), slices.Max(t.seconds), median(t.cpus), slices.Min(t.cpus), slices.Max(t.cpus), t.heapMB)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(moreLost.seconds)/median(base.seconds), "time/10x-lost")
	b.ReportMetric(median(moreLost.cpus)/median(base.cpus), "cpu/10x-lost")
	b.ReportMetric(moreLost.heapMB/base.heapMB, "heap/10x-lost")
	b.ReportMetric(median(largerTable.seconds)/median(base.seconds), "time/10x-table")
	b.ReportMetric(median(largerTable.cpus)/median(base.cpus), "cpu/10x-table")
}
