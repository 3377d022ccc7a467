package partition

import (
	"fmt"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"failover-monitor/internal/lab"
)

var names = [3]string{"east", "west", "the monitor"}

// episode is one fault, which lasts for as long as its strike takes.
type episode struct {
	name          string
	delay, length time.Duration
	strike        func(length time.Duration)
}

// The ways to break a path. Packets that are dropped one way break connections both ways, so a one-way path drops only the calls.
var (
	packets = "drop"
	calls   = fmt.Sprintf("tcp dport { %d, %d, %d } drop", lab.PostgresPort, lab.WebPort, lab.GuardPort)
	resets  = "meta l4proto tcp reject with tcp reset"
)

func port(number int) string { return fmt.Sprintf("tcp dport %d drop", number) }

// paths lists the six, each from one party to another.
var paths = [6][2]int{{lab.Monitor, lab.East}, {lab.West, lab.East}, {lab.East, lab.West}, {lab.East, lab.Monitor}, {lab.Monitor, lab.West}, {lab.West, lab.Monitor}}

// cut breaks the paths whose bits are set in a pattern.
func (w *world) cut(pattern int, how string) episode {
	var name string
	var added [3][]string
	for bit, path := range paths {
		if pattern>>bit&1 == 1 {
			name += fmt.Sprintf("%s to %s, ", names[path[0]], names[path[1]])
			added[path[1]] = append(added[path[1]], fmt.Sprintf("ip saddr %s %s", lab.IP(path[0]), how))
		}
	}
	change := func(edit func(rules []string, rule string) []string) {
		w.mu.Lock()
		defer w.mu.Unlock()
		for party, rules := range added {
			for _, rule := range rules {
				w.rules[party] = edit(w.rules[party], rule)
			}
			if len(rules) > 0 {
				w.ok(w.Filter(party, w.rules[party]...))
			}
		}
	}
	return episode{name: name + how, strike: func(length time.Duration) {
		change(func(rules []string, rule string) []string { return append(rules, rule) })
		time.Sleep(length)
		change(func(rules []string, rule string) []string {
			i := slices.Index(rules, rule)
			return slices.Delete(rules, i, i+1)
		})
	}}
}

// isolate is the pattern of all paths to and from a party.
func isolate(party int) (pattern int) {
	for bit, path := range paths {
		if slices.Contains(path[:], party) {
			pattern |= 1 << bit
		}
	}
	return pattern
}

// signal kills or stops a party's daemon, and starts or continues it afterwards.
func (w *world) signal(party int, signal syscall.Signal) episode {
	return episode{name: fmt.Sprintf("the daemon of %s is %s", names[party], signal), strike: func(length time.Duration) {
		w.busy[party].Lock()
		defer w.busy[party].Unlock()
		from, daemon := time.Now(), w.daemon(party)
		daemon.Signal(signal)
		switch time.Sleep(length); {
		case signal == syscall.SIGSTOP:
			daemon.Signal(syscall.SIGCONT)
		case party == lab.Monitor:
			daemon.Wait()
			w.startMonitor()
		default:
			daemon.Wait()
			w.ok(w.sites[party].Guard.Start())
		}
		if party != lab.Monitor {
			w.mu.Lock()
			defer w.mu.Unlock()
			w.unguarded[party] = append(w.unguarded[party], span{from, time.Now()})
		}
	}}
}

// server kills or stops a site's postmaster alone. One that was killed comes back as its unit would bring it: if it has the permit.
func (w *world) server(party int, signal syscall.Signal) episode {
	site := w.sites[party]
	return episode{name: fmt.Sprintf("the postmaster of %s is %s", names[party], signal), strike: func(length time.Duration) {
		w.servers[party].Lock()
		defer w.servers[party].Unlock()
		var pid int
		if _, err := fmt.Sscan(site.Postgres.File("postmaster.pid"), &pid); err != nil || !works(pid, site.Guard.Path("data")) {
			return
		}
		_ = syscall.Kill(pid, signal)
		if time.Sleep(length); signal == syscall.SIGSTOP {
			if works(pid, site.Guard.Path("data")) {
				_ = syscall.Kill(pid, syscall.SIGCONT)
			}
			return
		}
		// PostgreSQL will not start while the dead postmaster has yet to be reaped, or a session of it is left.
		w.ok(lab.Await(w.ctx, func() error {
			if output, err := site.Guard.Command(w.ctx, "permit").CombinedOutput(); err != nil {
				w.note("  %s", output)
			} else if _, err := fmt.Sscan(site.Postgres.File("postmaster.pid"), &pid); err != nil || !works(pid, site.Guard.Path("data")) {
				return site.Postgres.Start(w.ctx)
			}
			return nil
		}))
	}}
}

// works reports whether a process is still the one that works in a folder.
func works(pid int, dir string) bool {
	path, _ := os.Readlink(fmt.Sprintf("/proc/%d/cwd", pid))
	return path == dir
}

// singleLoss returns the nth of the faults that must not interrupt a healthy primary.
func (w *world) singleLoss(n int) episode {
	how := []string{packets, resets}[w.IntN(2)]
	losses := []episode{
		w.signal(lab.Monitor, syscall.SIGKILL), w.cut(isolate(lab.West), how), w.signal(lab.East, syscall.SIGKILL), w.signal(lab.East, syscall.SIGSTOP),
		w.signal(lab.West, syscall.SIGKILL), w.signal(lab.West, syscall.SIGSTOP), w.signal(lab.Monitor, syscall.SIGSTOP), w.signal(lab.East, syscall.SIGTERM),
		w.cut(isolate(lab.Monitor), how), w.cut(1<<w.IntN(len(paths)), []string{packets, calls}[w.IntN(2)]), w.server(lab.West, syscall.SIGKILL),
		w.cut(isolate(lab.East)&isolate(lab.West), how), w.cut(isolate(lab.East)&isolate(lab.Monitor), how),
	}
	e := losses[n%len(losses)]
	e.delay, e.length = w.between(0, time.Second), w.between(lease/2, 2*lease)
	return e
}

// drawSchedule has the nth pattern of partition, so that 64 in a row have them all, and other faults around it.
func (w *world) drawSchedule(n int) []episode {
	first := w.cut(n*27%64, []string{packets, calls, resets}[n/64%3])
	first.length = w.between(lease, 8*time.Second)
	schedule := []episode{first}
	// Most patterns move nothing by themselves.
	moves := []episode{
		w.cut(isolate(lab.East), packets), w.cut(isolate(lab.East), resets), w.cut(isolate(lab.East)&isolate(lab.Monitor), packets),
		{name: "the web tier of east fails", strike: func(length time.Duration) {
			w.Primary.Sick.Store(true)
			time.Sleep(length)
			w.Primary.Sick.Store(false)
		}},
		{name: "a forced failover", strike: func(time.Duration) { w.order("failover", "--force", "--discard-data", "--to", "west") }},
		{name: "a switchover", strike: func(time.Duration) { w.order("switchover", "--to", "west") }},
	}
	if move := moves[w.IntN(len(moves))]; w.chance(80) {
		move.delay, move.length = w.between(0, first.length), w.between(lease, 8*time.Second)
		schedule = append(schedule, move)
	}
	for range w.IntN(4) {
		party, signal := w.IntN(3), []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP}[w.IntN(2)]
		choices := []episode{
			w.cut(w.IntN(64), packets), w.cut(w.IntN(64), port([]int{lab.GuardPort, lab.PostgresPort}[w.IntN(2)])),
			w.signal(party, signal), w.signal(party, signal), w.signal(party, signal), w.server(party%2, signal),
			{name: "the breaker file is removed", strike: func(time.Duration) {
				w.busy[lab.Monitor].Lock()
				defer w.busy[lab.Monitor].Unlock()
				w.daemon(lab.Monitor).Stop(syscall.SIGKILL)
				_ = os.Remove(w.Path("failover-triggered"))
				w.startMonitor()
			}},
		}
		e := choices[w.IntN(len(choices))]
		e.delay, e.length = w.between(0, 9*time.Second), w.between(50*time.Millisecond, []time.Duration{time.Second, 2 * lease}[w.IntN(2)])
		schedule = append(schedule, e)
	}
	return schedule
}

// run returns once every episode has begun and healed.
func (w *world) run(schedule []episode) {
	var wg sync.WaitGroup
	for _, e := range schedule {
		wg.Go(func() {
			time.Sleep(e.delay)
			w.note("BEGINS: %s, for %s", e.name, e.length)
			e.strike(e.length)
			w.note("ENDS: %s", e.name)
		})
	}
	wg.Wait()
}
