package bench

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

// BenchmarkIdleMemory compares the private memory of idle daemons, side by side: the
// real one, and a twin built without the kinds of step that the lab's plan does not use.
func BenchmarkIdleMemory(b *testing.B) {
	dir := b.TempDir()
	kinds, err := filepath.Abs("../../cmd/failover-monitor/kinds.go")
	expect.OK(b, err)
	source, err := os.ReadFile(kinds)
	expect.OK(b, err)
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": {kinds: dir + "/kinds.go"}})
	expect.OK(b, err)
	expect.OK(b, os.WriteFile(dir+"/overlay.json", overlay, 0o600))
	unused := regexp.MustCompile(`.*\b(hetzner|patroni|aurora|route53|accelerator|job|exec|webhook|smoke)\b.*\n`)
	expect.OK(b, os.WriteFile(dir+"/kinds.go", unused.ReplaceAll(source, nil), 0o600))
	whole, twin := newRig(b).watch(build(b)), newRig(b).watch(build(b, "-overlay", dir+"/overlay.json"))

	time.Sleep(30 * time.Second)
	var all, fewer samples
	for range times(31) {
		time.Sleep(time.Second)
		all, fewer = append(all, privateMB(b, whole)), append(fewer, privateMB(b, twin))
	}
	b.ReportMetric(report("failover-monitor", "MB", all)/report("a twin with six kinds of step", "MB", fewer), "all/twin")
}

// BenchmarkEndurance compares the last fifth of 100,000 rounds with the second. The web tier fails nine seconds
// in ten: that pages and resolves, and lets rounds come 10 ms apart while they keep a timeout that a login fits in.
func BenchmarkEndurance(b *testing.B) {
	r := newRig(b)
	edits := append(detect(`interval = "250ms"`, `recheck = "10ms"`), `mode    = "auto"`, `mode = "observe"`)
	for _, site := range r.sites() { // PostgreSQL forks for every connection, and could not keep up with these probes.
		edits = append(edits, "tcp://"+r.Links[site.Name+".db"].Address(), "tcp://"+r.Links[site.Name+".vault"].Address())
	}
	r.ok(r.Configure(edits...))
	cmd := r.Command(r.ctx, "sh")
	cmd.Args = append([]string{"sh", "-c", `exec "$@" 2>/dev/null`, "sh", build(b)}, cmd.Args[1:]...)
	daemon := r.keep(lab.Spawn(cmd))
	r.until("the daemon", func() bool { _, err := r.Status(r.ctx); return err == nil })

	names := []string{"memory in MB", "goroutines", "descriptors", "disk in kB"}
	var fifths [5][4]samples
	for second, total := 0, float64(times(100_000)); ; second++ {
		r.Primary.Sick.Store(second%10 != 0)
		time.Sleep(time.Second)
		metrics := r.metrics()
		fifth := int(5 * number(b, metrics, "\nfailover_rounds_total") / total)
		if fifth >= len(fifths) {
			break
		}
		for i, value := range []float64{privateMB(b, daemon), number(b, metrics, "\ngo_goroutines"), number(b, metrics, "\nprocess_open_fds"), r.stateKB()} {
			fifths[fifth][i] = append(fifths[fifth][i], value)
		}
	}
	for i, name := range names {
		early, late := report(name+", second fifth", "", fifths[1][i]), report(name+", last fifth", "", fifths[4][i])
		b.ReportMetric(late/early, strings.Fields(name)[0]+"-late/early")
	}
}

func (r *rig) metrics() string {
	response, err := http.Get("http://" + r.Listen + "/metrics")
	r.ok(err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	r.ok(err)
	return string(body)
}

func (r *rig) stateKB() (total float64) {
	entries, err := os.ReadDir(r.Path("state"))
	r.ok(err)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			total += float64(info.Size()) / 1000
		}
	}
	return total
}
