package bench

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

// probing starts a daemon that only watches: the active site has count probes of url, and the standby two.
func (r *rig) probing(binary, url string, count int, keys ...string) *lab.Process {
	text := "primary = \"a\"\nstandby = \"b\"\nmode = \"observe\"\n[state]\ndir = \"state\"\nbreaker = \"failover-triggered\"\n[api]\nlisten = \"\"\n" +
		"[[steps]]\nkind = \"exec\"\nrole = \"promote\"\ncommand = [\"true\"]\n[detect]\n" + strings.Join(keys, "\n")
	for site, count := range map[string]int{"a": count, "b": 2} {
		for i := range count {
			text += fmt.Sprintf("\n[[sites.%s.probes]]\nname = \"p%d\"\nurl = \"%s/%[1]s%[2]d\"\ntrigger = %[4]t", site, i, url, i == 0)
		}
	}
	r.ok(os.WriteFile(r.Path("monitor.toml"), []byte(text), 0o600))
	daemon := r.keep(lab.Spawn(r.Command(r.ctx, binary)))
	r.logged(daemon, "msg=round")
	return daemon
}

// BenchmarkProbeCPU compares whole processes, each making 5,000 HTTP probes on new connections.
func BenchmarkProbeCPU(b *testing.B) {
	const probes = 5000
	binary := build(b)
	var served atomic.Int64
	target := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { served.Add(1) }))
	defer target.Close()
	perProbe := func(p *lab.Process, work func()) float64 {
		count, used := served.Load(), cpu(b, p)
		work()
		return milliseconds(cpu(b, p)-used) / float64(served.Load()-count)
	}
	ours := func(size int, interval string) float64 {
		r := newRig(b)
		defer r.close()
		return perProbe(r.probing(binary, target.URL, size-2, `interval = "`+interval+`"`), func() {
			want := served.Load() + probes
			r.until("the probes", func() bool { return served.Load() >= want })
		})
	}
	var small, large, exporter samples
	for range times(3) {
		small, large = append(small, ours(6, "20ms")), append(large, ours(100, "200ms"))
		r := newRig(b)
		address := r.Address()
		r.ok(os.WriteFile(r.Path("blackbox.yml"), []byte("modules: {http_2xx: {prober: http}}\n"), 0o600))
		p := r.keep(lab.Spawn(exec.Command("prometheus-blackbox-exporter", "--config.file", r.Path("blackbox.yml"), "--web.listen-address", address)))
		r.logged(p, "TLS is disabled")
		exporter = append(exporter, perProbe(p, func() {
			for range probes {
				response, err := http.Get("http://" + address + "/probe?module=http_2xx&target=" + target.URL)
				r.ok(err)
				body, err := io.ReadAll(response.Body)
				r.ok(err)
				r.ok(response.Body.Close())
				expect.Has(b, string(body), "\nprobe_success 1")
			}
		}))
		r.close()
	}
	baseline := report("blackbox_exporter", "ms", exporter)
	b.ReportMetric(report("failover-monitor, 6 probes a round", "ms", small)/baseline, "6/blackbox")
	b.ReportMetric(report("failover-monitor, 100 probes a round", "ms", large)/baseline, "100/blackbox")
}

// BenchmarkBlackHoledProbes times how far rounds stray from their schedule while no probe gets an answer.
func BenchmarkBlackHoledProbes(b *testing.B) {
	const interval, timeout = 2 * time.Second, time.Second
	binary := build(b)
	var lengths []float64
	for _, count := range []int{3, 1000} {
		r := newRig(b)
		r.ok(r.Set(lab.Blackhole, "helsinki.api"))
		canary, rounds := r.canary()
		r.probing(binary, r.URL("helsinki.api"), count, canary, fmt.Sprintf("interval = %q\ntimeout = %q", interval, timeout))
		var late, length samples
		for range times(20) {
			<-rounds
			time.Sleep(interval * 3 / 4)
			s, err := r.Status(r.ctx)
			r.ok(err)
			expect.Equal(b, s.Sites[0].Probes[count-1].Cause, "timed out")
			// The newest failure has the round's start, and the first round's is the schedule's.
			start, first := s.RecentFailures[len(s.RecentFailures)-1].Last, s.OutageSince
			late, length = append(late, milliseconds(start.Sub(first)-start.Sub(first).Round(interval))), append(length, milliseconds(s.LastRound.Sub(start)))
		}
		r.close()
		report(fmt.Sprintf("%d probes: a round starts after its time by", count), "ms", late)
		lengths = append(lengths, report(fmt.Sprintf("%d probes: with a timeout of %s it lasts", count, timeout), "ms", length))
	}
	b.ReportMetric(lengths[1]/lengths[0], "1000/3")
}
