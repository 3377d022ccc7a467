package partition

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

var (
	schedules = flag.Uint64("schedules", 8, "how many schedules to run; 1 also prints the story and the logs")
	firstSeed = flag.Uint64("seed", 1, "the first schedule's seed")
	failback  = flag.Int("failback", 50, "the percentage of schedules that end in a failback, if they move production")
	programs  = flag.String("programs", "", "a folder with both programs, in place of those built from this tree")
)

const lease = 3 * time.Second

func TestPartitions(t *testing.T) {
	bin := *programs
	if bin == "" {
		bin = t.TempDir()
		if output, err := exec.Command("go", "build", "-o", bin+"/", "../../cmd/failover-monitor", "../../cmd/failover-guard").CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, output)
		}
	}
	var mu sync.Mutex
	endings := map[string]int{}
	t.Cleanup(func() { t.Logf("%d schedules: %v", *schedules, endings) })
	for seed := *firstSeed; seed < *firstSeed+*schedules; seed++ {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			t.Parallel()
			ending := play(t, bin, seed)
			mu.Lock()
			defer mu.Unlock()
			endings[ending]++
		})
	}
}

// world is one schedule's triangle, and what has been done to it.
type world struct {
	*lab.Triangle
	*rand.Rand
	t       *testing.T
	ctx     context.Context
	binary  string
	sites   [2]*lab.Site
	clients [2][]*lab.Client
	// busy is held by a fault on each party's daemon, and servers on each database.
	busy    [3]sync.Mutex
	servers [2]sync.Mutex

	mu       sync.Mutex
	story    []string
	monitors []*lab.Process
	rules    [3][]string
	// unguarded is when each site's guard was not running.
	unguarded [2][]span
}

type span struct{ from, to time.Time }

func (w *world) chance(percent int) bool { return w.IntN(100) < percent }

func (w *world) between(low, high time.Duration) time.Duration {
	return (low + time.Duration(w.Int64N(int64(high-low)))).Round(time.Millisecond)
}

// play runs one schedule, and says how it ended. The seed fixes the estate and the schedule; the timing of real processes varies.
func play(t *testing.T, bin string, seed uint64) string {
	ctx, cancel := context.WithTimeout(context.Background(), 4*time.Minute)
	t.Cleanup(cancel)
	w := &world{Rand: rand.New(rand.NewPCG(seed, 2)), t: t, ctx: ctx, binary: filepath.Join(bin, "failover-monitor")}
	single := seed%4 == 0
	// Told to promote whatever the standby hears, the monitor has only the lease to keep the sites apart.
	rash := !single && w.chance(60)
	var err error
	w.Triangle, err = lab.StartTriangle(ctx, filepath.Join(bin, "failover-guard"), lease, fmt.Sprintf("[safety]\npromote_while_streaming = %t\n", rash))
	expect.OK(t, err)
	t.Cleanup(w.Close)
	t.Cleanup(func() { w.tell(seed) })
	w.sites = [2]*lab.Site{w.Primary, w.Standby}
	w.note("promote_while_streaming = %t", rash)
	w.furnish()
	w.startMonitor()
	expect.OK(t, w.AwaitLease(ctx))
	expect.OK(t, lab.Until(ctx, "a measure of the lag", func() bool { s, _ := w.Status(ctx); return s.LagSeconds != nil }))

	if single {
		return w.judgeSingleLoss(w.singleLoss(int(seed / 4)))
	}
	w.run(w.drawSchedule(int(seed - seed/4)))
	ending, survivor := w.judge()
	if s, _ := w.Status(ctx); w.chance(*failback) && survivor == lab.West && s.ActiveSite == w.Standby.Name && !t.Failed() {
		ending += w.goBack()
	}
	return ending
}

// furnish starts two clients at each site, one of which does not wait for its commits to reach the disk.
func (w *world) furnish() {
	east, west := w.Primary.Postgres, w.Standby.Postgres
	expect.OK(w.t, east.Exec(w.ctx, "postgres",
		fmt.Sprintf("CREATE ROLE hasty LOGIN PASSWORD '%s' IN ROLE app", w.Env["PG_PASSWORD"]), "ALTER ROLE hasty SET synchronous_commit = off"))
	if w.chance(50) {
		w.note("the standby has PostgreSQL's own timeouts")
		expect.OK(w.t, west.Set(w.ctx, "wal_receiver_timeout = '60s'"))
	}
	writes := w.chance(40)
	w.note("the health check writes: %t", writes)
	for i, site := range w.sites {
		site.Writes.Store(writes)
		for _, role := range []string{"app", "hasty"} {
			client := lab.Write(w.ctx, lab.Load{
				Route: func() *lab.Site { return site }, Role: role, Writers: 1, Pause: 25 * time.Millisecond, Retry: 50 * time.Millisecond, Insist: true,
			})
			w.clients[i] = append(w.clients[i], client)
			w.t.Cleanup(client.Stop)
		}
	}
}

func (w *world) note(format string, args ...any) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.story = append(w.story, time.Now().UTC().Format("15:04:05.000 ")+fmt.Sprintf(format, args...))
}

func (w *world) ok(err error) {
	if err != nil {
		w.t.Error(err)
	}
}

// spawn starts the monitor's program in its namespace.
func (w *world) spawn(ctx context.Context, args ...string) (p *lab.Process) {
	w.Spaces[lab.Monitor].Do(func() {
		var err error
		if p, err = lab.Spawn(w.Command(ctx, w.binary, args...)); err != nil {
			panic(err)
		}
	})
	return p
}

func (w *world) startMonitor() {
	p := w.spawn(w.ctx)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.monitors = append(w.monitors, p)
}

func (w *world) daemon(party int) *lab.Process {
	if party != lab.Monitor {
		return w.sites[party].Guard.Process()
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.monitors[len(w.monitors)-1]
}

// order runs a command as an operator does.
func (w *world) order(args ...string) {
	ctx, cancel := context.WithTimeout(w.ctx, 15*time.Second)
	defer cancel()
	w.note("operator: %s", strings.Join(args, " "))
	p := w.spawn(ctx, append(args, "--yes", "--reason", "torture")...)
	status := p.Wait()
	w.note("  %s gave %d: %.300s", args[0], status, strings.Join(strings.Fields(p.Output()), " "))
}

// tell ends the monitor, and prints the story with the logs in it, if it is wanted.
func (w *world) tell(seed uint64) {
	logs := map[string]string{"east": w.Primary.Guard.Output(), "west": w.Standby.Guard.Output()}
	for _, p := range w.monitors {
		p.Stop(syscall.SIGKILL)
		logs["monitor"] += p.Output()
	}
	lines := slices.Clone(w.story)
	for who, log := range logs {
		if strings.Contains(log, "panic:") {
			w.t.Errorf("%s panicked:\n%s", who, log)
		}
		for _, line := range regexp.MustCompile(`time=[\d-]+T([\d:.]+)\S* level=\w+ msg=(.*)`).FindAllStringSubmatch(log, -1) {
			if !strings.HasPrefix(line[2], "round") && !strings.HasPrefix(line[2], "post") {
				lines = append(lines, fmt.Sprintf("%s     %s: %.260s", line[1], who, line[2]))
			}
		}
	}
	if slices.Sort(lines); w.t.Failed() || *schedules == 1 {
		w.t.Logf("replay with: make torture-guards SEED=%d SCHEDULES=1\n%s", seed, strings.Join(lines[:min(len(lines), 200)], "\n"))
	}
}
