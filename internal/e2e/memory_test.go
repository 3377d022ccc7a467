package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

// BenchmarkIdleMemory compares the private memory of idle daemons that watch one lab, side by side:
// the real one, and a twin built without the kinds of step that the lab's plan does not use.
func BenchmarkIdleMemory(b *testing.B) {
	dir := b.TempDir()
	kinds, err := filepath.Abs(repository + "/cmd/failover-monitor/kinds.go")
	expect.OK(b, err)
	source, err := os.ReadFile(kinds)
	expect.OK(b, err)
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": {kinds: dir + "/kinds.go"}})
	expect.OK(b, err)
	expect.OK(b, os.WriteFile(dir+"/overlay.json", overlay, 0o600))
	unused := regexp.MustCompile(`.*\b(hetzner|patroni|aurora|route53|accelerator|job|exec|webhook|smoke)\b.*\n`)
	expect.OK(b, os.WriteFile(dir+"/kinds.go", unused.ReplaceAll(source, nil), 0o600))
	for name, flags := range map[string][]string{"all": nil, "twin": {"-overlay", dir + "/overlay.json"}} {
		build := exec.Command("go", slices.Concat([]string{"build", "-o", dir + "/" + name}, flags, []string{filepath.Dir(kinds)})...)
		build.Env = append(os.Environ(), "CGO_ENABLED=0")
		expect.OK(b, build.Run())
	}

	l, err := lab.Start(b.Context())
	expect.OK(b, err)
	defer l.Close()
	daemons := map[string]*lab.Process{}
	for _, variant := range [][3]string{{"all", "all", ""}, {"twin", "twin", ""}, {"twin-GOGC100", "twin", "GOGC=100"}} {
		expect.OK(b, l.Configure(`"state"`, `"state-`+variant[0]+`"`, l.Listen, loopback(l.Port())))
		cmd := l.Command(b.Context(), dir+"/"+variant[1])
		cmd.Env = append(cmd.Env, variant[2])
		daemon, err := lab.Spawn(cmd)
		expect.OK(b, err)
		defer daemon.Stop(syscall.SIGTERM)
		expect.OK(b, lab.Await(b.Context(), func() error { _, err := os.Stat(l.Path("state-" + variant[0] + "/memory.json")); return err }))
		daemons[variant[0]] = daemon
	}

	const settle, samples = 30 * time.Second, 31
	time.Sleep(settle)
	seen := map[string][]float64{}
	for range samples {
		time.Sleep(time.Second)
		for name, daemon := range daemons {
			status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", daemon.PID()))
			expect.OK(b, err)
			kB, _ := strconv.ParseFloat(captures(`RssAnon:\s+(\d+)`, string(status))[0], 64)
			seen[name] = append(seen[name], kB*1024/1e6)
		}
	}
	median := func(name string) float64 { return slices.Sorted(slices.Values(seen[name]))[samples/2] }
	for name := range seen {
		b.ReportMetric(median(name), "MB-"+name)
	}
	b.ReportMetric(median("all")/median("twin"), "all/twin")
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }
