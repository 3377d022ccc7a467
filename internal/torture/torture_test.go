package torture

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/monitor"
)

var (
	schedules = flag.Uint64("schedules", 40, "how many schedules to run; 1 also prints the story and the monitor's log")
	firstSeed = flag.Uint64("seed", 1, "the first schedule's seed")
	failback  = flag.Int("failback", 33, "the percentage of schedules that end in a failback, if they move production")
	program   = flag.String("program", "", "the failover-monitor to test, in place of one built from this tree")
)

func TestTorture(t *testing.T) {
	bin := t.TempDir()
	if output, err := exec.Command("go", "build", "-o", bin+"/", "../../cmd/failover-monitor", "../../cmd/failover-guard").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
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

// world is one schedule's lab, and what has been done to it. East is the primary site, and west the standby.
type world struct {
	*lab.Lab
	estate
	t          *testing.T
	ctx        context.Context
	binary     string
	east, west *lab.Site
	clients    []*lab.Client
	began      time.Time
	truth      truth
	// goesBack is true if the schedule is to end in a failback.
	goesBack bool
	// shutDown is the site whose server a page has had the operator stop.
	shutDown string
	// servers is held by a fault while it has a database server stopped, or is starting it.
	servers map[*lab.Site]*sync.Mutex
	// killing is held while the daemon is dead, and commands is shared by an operator's commands.
	killing  sync.Mutex
	commands sync.RWMutex

	mu      sync.Mutex
	story   []string
	daemons []*lab.Process
	// active counts the faults that are keeping a link or a web tier down, so that they can overlap.
	active map[string]int
}

// play runs one schedule, and says how it ended. The seed fixes the estate and the schedule; the timing of real processes varies.
func play(t *testing.T, bin string, seed uint64) string {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	t.Cleanup(cancel)
	l, err := lab.Start(ctx)
	expect.OK(t, err)
	t.Cleanup(l.Close)
	random := dice{rand.New(rand.NewPCG(seed, 0))}
	w := &world{
		Lab: l, estate: drawEstate(random), t: t, ctx: ctx, binary: cmp.Or(*program, filepath.Join(bin, "failover-monitor")), east: l.Primary, west: l.Standby, began: time.Now(),
		servers: map[*lab.Site]*sync.Mutex{l.Primary: {}, l.Standby: {}}, active: map[string]int{},
	}
	schedule := drawSchedule(random)
	w.goesBack = random.chance(*failback) && *program == ""
	t.Cleanup(func() { w.tell(seed) })

	w.build()
	w.startDaemon()
	expect.OK(t, lab.Until(ctx, "a healthy round with a measure of the lag", func() bool {
		s := w.status()
		return s.Reason == "healthy" && s.LagSeconds != nil
	}))
	w.began = time.Now()
	go w.watchTruth()
	w.run(schedule)
	ending, survivor := w.judge()
	if w.goesBack && survivor == w.west && !t.Failed() {
		ending += w.goBack(filepath.Join(bin, "failover-guard"))
	}
	return ending
}

func (w *world) note(format string, args ...any) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.story = append(w.story, time.Now().Format("15:04:05.000 ")+fmt.Sprintf(format, args...))
}

// tell ends the daemon, and prints the story if it is wanted.
func (w *world) tell(seed uint64) {
	var log strings.Builder
	for _, daemon := range w.daemons {
		daemon.Stop(syscall.SIGKILL)
		log.WriteString(daemon.Output())
	}
	if strings.Contains(log.String(), "panic:") {
		w.t.Error("the monitor panicked")
	}
	if w.t.Failed() || *schedules == 1 {
		text := regexp.MustCompile(`.*msg=(round|post) .*\n|time=[\d-]+T|level=`).ReplaceAllString(log.String(), "")
		w.t.Logf("replay with: make torture SEED=%d SCHEDULES=1\nestate: %+v\nstory:\n%s\nthe monitor's log:\n%s",
			seed, w.estate, strings.Join(w.story, "\n"), text[max(0, len(text)-14000):])
	}
}

func (w *world) startDaemon() {
	daemon, err := lab.Spawn(w.Command(w.ctx, w.binary))
	if err != nil {
		w.t.Error(err)
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.daemons = append(w.daemons, daemon)
}

func (w *world) daemon() *lab.Process {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.daemons[len(w.daemons)-1]
}

// status is empty while the daemon is down.
func (w *world) status() monitor.Status {
	s, _ := w.Status(w.ctx)
	return s
}

// order runs a command as an operator does. The daemon carries on a run that it stops following.
func (w *world) order(args ...string) { w.orderWithin(20*time.Second, args...) }

func (w *world) orderWithin(limit time.Duration, args ...string) (text string) {
	ctx, cancel := context.WithTimeout(w.ctx, limit)
	defer cancel()
	w.note("operator: %s", strings.Join(args, " "))
	output, err := w.Command(ctx, w.binary, append(args, "--yes", "--reason", "torture")...).CombinedOutput()
	text = strings.Join(strings.Fields(string(output)), " ")
	w.note("  %s gave %v: %.400s", args[0], err, text)
	return text
}

type dice struct{ *rand.Rand }

func (d dice) chance(percent int) bool { return d.IntN(100) < percent }

func (d dice) between(low, high time.Duration) time.Duration {
	return (low + time.Duration(d.Int64N(int64(high-low)))).Round(time.Millisecond)
}

func pick[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }
