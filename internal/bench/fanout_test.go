package bench

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

// BenchmarkFanOut times the DNS and Kubernetes steps of a large estate whose services take 30 ms to answer.
func BenchmarkFanOut(b *testing.B) {
	binary := build(b)
	var serial, parallel, tenfold samples
	for range times(5) {
		serial, parallel, tenfold = append(serial, fanOut(b, binary, 1, true)), append(parallel, fanOut(b, binary, 1, false)), append(tenfold, fanOut(b, binary, 10, false))
	}
	baseline, median := report("100 names, 200 workloads, one call at a time", "s", serial), report("100 names, 200 workloads", "s", parallel)
	b.ReportMetric(baseline/median, "serial/ours")
	b.ReportMetric(report("1,000 names, 2,000 workloads", "s", tenfold)/median, "tenfold/ours")
}

func fanOut(b *testing.B, binary string, scale int, serial bool) (seconds float64) {
	r := newRig(b)
	defer r.close()
	var names []string
	var records []standin.Record
	var workloads []standin.Workload
	for i := range 100 * scale {
		name := fmt.Sprintf("n%d.example.com", i)
		names, records = append(names, strconv.Quote(name)), append(records, standin.Record{Type: "A", Name: name, Content: r.Primary.Address, TTL: 60})
	}
	for i := range 200 * scale {
		workloads = append(workloads, standin.Workload{Resource: "deployments", Name: fmt.Sprint("w", i), Labels: map[string]string{"tier": "many"}})
	}
	r.Cloudflare.Set(records...)
	r.Standby.Kubernetes.Put(workloads...)
	r.watch(binary, `"api.example.com", "auth.example.com", "app.example.com"`, strings.Join(names, ", "), `workloads = { api = 2 }`, `selector = "tier=many"`)

	var line sync.Mutex
	travel := func() {
		if serial {
			line.Lock()
			defer line.Unlock()
		}
		time.Sleep(30 * time.Millisecond)
	}
	r.Cloudflare.Delay(travel)
	r.Standby.Kubernetes.Delay(travel)
	before := r.Cloudflare.Count("")
	r.ok(r.kill())
	run := r.failedOver().Run
	expect.Equal(b, run.Outcome, actions.Complete)
	for _, step := range run.Steps {
		if step.Name == "cloudflare" || step.Name == "kubernetes" {
			seconds += step.EndedAt.Sub(step.StartedAt).Seconds()
		}
	}
	b.ReportMetric(float64(r.Cloudflare.Count("")-before), fmt.Sprintf("cloudflare-calls-%dx", scale))
	return seconds
}
