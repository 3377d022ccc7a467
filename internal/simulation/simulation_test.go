package simulation

import (
	"cmp"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/notify"
	"failover-monitor/actions/status"
	"failover-monitor/breaker"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor"
)

var (
	schedules = flag.Uint64("schedules", 1000, "how many schedules to run; 1 also prints the monitor's log")
	firstSeed = flag.Uint64("seed", 1, "the first schedule's seed")
)

func (p *process) estate() *monitor.Estate {
	e := &monitor.Estate{
		Name: "sim", Digest: "plan", Primary: "east", Standby: "west", Recheck: interval, FenceOnReturn: p.fenceOnReturn,
		Rule: decide.Settings{
			Mode: cmp.Or(p.mode, decide.Auto), Interval: interval, Timeout: timeout,
			Failures: 3, Corroborate: 1, MaxDataLoss: maxDataLoss, Database: !p.noDatabase,
		},
		Sites: map[string]monitor.Site{}, Channels: []alert.Channel{pager{p}}, RepeatEvery: 5 * time.Minute,
	}
	for _, name := range []string{"east", "west"} {
		var site monitor.Site
		for _, probe := range []string{"api", "db", "auth"} {
			site.Probes = append(site.Probes, monitor.Probe{Name: probe, ID: name + probe, Trigger: probe == "api", Check: p.probe(name, probe)})
		}
		if !p.noDatabase {
			site.Database = database{p, name}
		}
		e.Sites[name] = site
	}
	add := func(name string, step actions.Step) {
		e.Plan = append(e.Plan, actions.Stage{Name: name, Step: step, Timeout: 90 * time.Second, Halt: step.Traits().Role == actions.Promote})
	}
	first, _ := new(notify.Settings).Build(nil)
	last, _ := new(status.Settings).Build(nil)
	add("notify", first)
	if p.noDatabase {
		e.Canaries = []monitor.Probe{{Name: "canary", Check: p.probe("canary", "")}}
	} else {
		add("postgres", promoteStep{p})
	}
	add("dns", dnsStep{p})
	add("scale", scaleStep{p})
	add("status", last)
	return e
}

func (p *process) options() monitor.Options {
	log := slog.New(slog.DiscardHandler)
	if *schedules == 1 {
		log = slog.New(slog.NewTextHandler(os.Stdout, nil))
	}
	return monitor.Options{Breaker: breaker.New(p, latchPath, stateDir), Log: log, Clean: func(text string) string { return text }}
}

// live runs a process until it crashes, the schedule stops it or time is up, and returns how long it stays down.
func (p *process) live(until time.Duration, options func() monitor.Options, started func(*monitor.Monitor)) time.Duration {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	unlock := p.lock()
	p.cancel, p.rounds[p.member] = cancel, nil
	unlock()
	end, episodes := episode{from: until, to: until}, slices.Clone(p.episodes)
	for _, e := range p.private {
		if e.member == p.member {
			episodes = append(episodes, e.episode)
		}
	}
	for _, e := range episodes {
		if (e.what == stopped || e.what == terminated || e.what == reset) && e.from > p.now() && e.from < end.from {
			end = e
		}
	}
	timer := time.AfterFunc(end.from-p.now(), func() {
		defer p.lock()()
		p.dead, p.downtime = end.what != terminated, end.to-end.from
		cancel()
	})
	m := monitor.New(p.estate(), options())
	started(m)
	m.Run(ctx)
	ended := time.Now()
	started(nil)
	m.Close()
	defer p.lock()()
	if !timer.Stop() && end.what == reset {
		p.note("reset")
		delete(p.files, latchPath)
		p.moved, p.downtime = "", time.Second
	}
	if p.downtime == 0 {
		return 0
	}
	// How long Close takes depends on a race, and must not shift what follows.
	return max(p.downtime, 3*time.Second) - time.Since(ended)
}

// simulate plays a schedule to its end.
func simulate(t *testing.T, s schedule) (w *world) {
	synctest.Test(t, func(*testing.T) {
		w = newWorld(s)
		// Every crash puts the end off, so that the last process has time to settle.
		for until := horizon; w.now() < until; {
			p := &process{world: w}
			if downtime := p.live(until, p.options, func(*monitor.Monitor) {}); downtime > 0 {
				time.Sleep(downtime)
				until = max(until, w.now()+horizon-calm)
			}
		}
		w.checkEnd()
	})
	return w
}

func (w *world) failure() string {
	return fmt.Sprintf("%s\nschedule: %s\nwhat happened:\n%s\nopen pages: %v",
		strings.Join(w.violations, "\n"), w.schedule, strings.Join(w.trace, "\n"), slices.Sorted(maps.Keys(w.pages)))
}

func TestSimulation(t *testing.T) {
	outcomes := map[string]int{}
	for seed := *firstSeed; seed < *firstSeed+*schedules; seed++ {
		play := func(s schedule) *world {
			w := simulate(t, s)
			if len(w.violations) > 0 {
				t.Fatalf("replay with: make soak SEED=%d SCHEDULES=1\n%s", seed, w.failure())
			}
			return w
		}
		s := generate(seed)
		w := play(s)
		switch trace := strings.Join(w.trace, "\n"); {
		case w.dns == "west" && strings.Contains(trace, " fence"):
			outcomes["handed over"]++
		case w.dns == "west":
			outcomes["failed over"]++
		case w.urgentPage():
			outcomes["held and paged"]++
		case w.writes > 0:
			outcomes["dropped"]++
		default:
			outcomes["left alone"]++
		}
		// Every 40th schedule runs again with a crash on either side of each write of its journal and latch.
		for write := 1; seed%40 == 0 && write <= min(w.writes, 40); write++ {
			for _, after := range []bool{false, true} {
				s.crashes = []crash{{write: write, after: after, downtime: 2 * time.Second}}
				play(s)
				outcomes["extra runs, one crash each"]++
			}
		}
	}
	t.Logf("%d schedules: %v", *schedules, outcomes)
	if *schedules >= 1000 && len(outcomes) < 6 {
		t.Errorf("the schedules no longer reach every kind of outcome")
	}
}

// The first request fails. Before it can be repeated, east is back and streaming, where the monitor cannot reach it.
func TestAPromotionIsNotAskedForAgainWhileTheStandbyHearsThePrimary(t *testing.T) {
	if w := simulate(t, generate(5655)); len(w.violations) > 0 {
		t.Fatal(w.failure())
	}
}

func TestSeedsReplay(t *testing.T) {
	// Goroutines that wake at one instant may swap, which moves times by milliseconds but no event.
	events := func(w *world) string {
		return regexp.MustCompile(`[\d.-]+`).ReplaceAllString(strings.Join(w.trace, "\n"), "")
	}
	for seed := range uint64(100) {
		if first, second := simulate(t, generate(seed)), simulate(t, generate(seed)); events(first) != events(second) {
			t.Fatalf("seed %d ran two ways:\n%s\n\n%s", seed, first.failure(), second.failure())
		}
	}
}

func TestCrashAtEveryWrite(t *testing.T) {
	for _, outage := range []trouble{siteCrash, siteVanish, webDown} {
		s := schedule{episodes: []episode{{outage, 70 * time.Second, forever}}, syncNames: true}
		for write := range simulate(t, s).writes {
			for _, after := range []bool{false, true} {
				s.crashes = []crash{{write: write + 1, after: after, downtime: 2 * time.Second}}
				w := simulate(t, s)
				var latch breaker.Latch
				if json.Unmarshal(w.files[latchPath], &latch) != nil || len(w.violations) > 0 || latch.Outcome != "complete" || latch.Run != w.moved {
					t.Fatalf("the run did not complete: %+v\n%s", latch, w.failure())
				}
			}
		}
	}
}

// The worst case has the site vanish just after a round, with the pager hanging too.
func TestSilentLossIsFailedOverWithin70Seconds(t *testing.T) {
	worst := time.Duration(0)
	for _, idle := range []bool{false, true} {
		for at := 100*time.Second + 50*time.Millisecond; at < 160*time.Second; at += time.Second {
			w := simulate(t, schedule{idle: idle, episodes: []episode{{siteVanish, at, forever}, {pagerDown, at, at + 2*time.Minute}}})
			if len(w.violations) > 0 || w.dns != "west" {
				t.Fatal(w.failure())
			}
			worst = max(worst, w.scaledAt-at)
		}
	}
	t.Logf("promoted, DNS moved and scale-up requested at most %s after the loss", worst)
	if worst > 70*time.Second {
		t.Errorf("the slowest failover took %s", worst)
	}
}

func TestTheStandbyIsLoggedInToJustBeforeTheDecidingRound(t *testing.T) {
	// Rounds fail at 40 s, 60 s and 80 s.
	w := simulate(t, schedule{episodes: []episode{{siteCrash, 30 * time.Second, forever}}})
	if len(w.violations) > 0 || !slices.Equal(w.warmed, []string{"west 1m19.5s"}) || w.scaledAt == 0 || w.scaledAt > 82*time.Second {
		t.Fatalf("logged in at %v, and scaled up at %s\n%s", w.warmed, w.scaledAt, w.failure())
	}
}

// A page whose resolve could not be stored would look open after the restart, and not be sent again.
func TestAFullDiskAndACrashDoNotSilenceAPage(t *testing.T) {
	w := simulate(t, schedule{episodes: []episode{
		{siteCrash, 30 * time.Second, 2 * time.Minute}, {siteCrash, 4 * time.Minute, 7 * time.Minute},
		{diskFull, 4 * time.Minute, 6*time.Minute + time.Second}, {stopped, 6 * time.Minute, 8 * time.Minute},
	}})
	if len(w.violations) > 0 || !w.paged("two_writable") {
		t.Fatal(w.failure())
	}
}
