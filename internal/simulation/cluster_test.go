package simulation

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"failover-monitor/internal/cluster"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/monitor"
)

var voters = []string{"ams", "fra", "par"}

// checkQuorum is called at a run's first irreversible change.
func (p *process) checkQuorum(what string) {
	if p.etcd == nil {
		return
	}
	if leader := string(p.etcd.keys["leader"].Value); leader != p.member {
		p.violate("%s by %s while %q led", what, p.member, leader)
	}
	agree := 0
	for _, name := range voters {
		// A member that has just died or changed its mind may still have a fresh vote.
		rounds := p.votes[name]
		for i := 2; i < len(rounds); i++ {
			failed := !slices.ContainsFunc(rounds[i-2:i+1], func(r *told) bool { return !r.trigger || !r.outside || r.pending > 0 })
			if failed && rounds[i].witness && p.now()-rounds[i].end <= interval+2*timeout {
				agree++
				break
			}
		}
	}
	if agree < 2 {
		p.violate("%s with the fresh agreement of %d voters", what, agree)
	}
}

// generateCluster gives the monitor's own troubles to single members, and adds etcd's.
func generateCluster(seed uint64) schedule {
	s, random := generate(seed), rand.New(rand.NewPCG(seed, 1))
	s.episodes = slices.DeleteFunc(s.episodes, func(e episode) bool {
		switch e.what {
		case reset, diskFull:
			e.what = cutFromEtcd
		case cutFromEast, cutFromDB, cutFromWest, cutOff, stall, stopped, terminated, triggerDown:
		default:
			return false
		}
		for _, member := range voters {
			if random.IntN(100) < 45 {
				s.private = append(s.private, private{e, member})
			}
		}
		return true
	})
	if random.IntN(100) < 25 {
		from := time.Duration(random.Int64N(int64(8 * time.Minute)))
		s.private = append(s.private, private{episode{webDown, from, from + 3*time.Minute}, voters[random.IntN(3)]}) // One member's false view.
	}
	if random.IntN(100) < 10 {
		s.episodes = append(s.episodes, episode{etcdWiped, calm, calm + 1})
	}
	return s
}

func simulateCluster(t *testing.T, s schedule) (w *world) {
	synctest.Test(t, func(*testing.T) {
		w = newWorld(s)
		w.etcd = newEtcd()
		const until, sampleEvery = horizon, 17001 * time.Millisecond
		var monitors sync.Map
		var members sync.WaitGroup
		for i, name := range voters {
			members.Go(func() {
				time.Sleep(time.Duration(i) * 6101 * time.Millisecond) // Their rounds are out of step.
				for disk := map[string][]byte{}; w.now() < until; {
					p := &process{world: w, member: name, own: disk}
					time.Sleep(p.live(until, func() monitor.Options {
						options := p.options()
						options.Cluster = cluster.New(backend{p}, cluster.Config{Member: name, Voters: voters, Lease: 10*time.Second + time.Duration(i), Local: p, LatchPath: latchPath})
						options.Log = options.Log.With("member", name)
						return options
					}, func(m *monitor.Monitor) { monitors.Store(name, m) }))
				}
			})
		}
		for w.now() < until-sampleEvery {
			time.Sleep(sampleEvery)
			synctest.Wait()
			unlock := w.lock()
			if w.ever(etcdWiped) && w.now() > calm && w.now() < calm+sampleEvery {
				w.note("etcd loses its data")
				w.etcd.keys, w.etcd.leases, w.etcd.revision = map[string]cluster.Entry{}, map[int64]lease{}, 0
			}
			unlock()
			w.checkAgreement(&monitors)
		}
		w.checkEnd()
		members.Wait()
	})
	return w
}

// checkAgreement asks every member which site is active, at one instant.
func (w *world) checkAgreement(monitors *sync.Map) {
	var answers []string
	for _, m := range monitors.Range {
		if m := m.(*monitor.Monitor); m != nil {
			if active, _, err := m.Sites(context.Background()); err == nil {
				answers = append(answers, active)
			}
		}
	}
	defer w.lock()()
	if len(slices.Compact(answers)) > 1 {
		w.violate("the members disagree on the active site: %v", answers)
	}
}

// TestSimulationOfACluster runs one schedule for every twenty of the single monitor's. Members that wake
// at the same instant race, so a seed replays the schedule exactly but not always the same elections.
func TestSimulationOfACluster(t *testing.T) {
	outcomes := map[string]int{}
	count := (*schedules + 19) / 20
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		w := simulateCluster(t, generateCluster(seed))
		if len(w.violations) > 0 {
			t.Fatalf("replay with: make soak SEED=%d SCHEDULES=1\n%s", seed, w.failure())
		}
		outcomes["DNS at "+w.dns]++
		if strings.Count(strings.Join(w.trace, "\n"), " leads") > 1 {
			outcomes["with a change of leader"]++
		}
	}
	t.Logf("%d schedules: %v", count, outcomes)
}

// start is when the trouble of TestClusterOutcomes begins.
const start = 2 * time.Minute

func only(what trouble, members ...string) (episodes []private) {
	for _, member := range members {
		episodes = append(episodes, private{episode{what, start, forever}, member})
	}
	return episodes
}

// ams starts first, and so leads.
func TestClusterOutcomes(t *testing.T) {
	crash := []episode{{siteCrash, start, forever}}
	for name, c := range map[string]struct {
		schedule
		dns, page string
	}{
		"the leader's false view":      {schedule{private: only(webDown, "ams")}, "east", "no_quorum"},
		"a follower's false view":      {schedule{private: only(webDown, "par")}, "east", "voter/par"},
		"a leader that cannot page":    {schedule{episodes: []episode{{triggerDown, start, forever}}, private: only(pagerDown, "ams")}, "east", "uncorroborated"},
		"a blind leader":               {schedule{episodes: crash, private: only(cutFromWest, "ams")}, "west", "run/"},
		"a leader that sees no outage": {schedule{private: only(webDown, "fra", "par")}, "west", "run/"},
		"a minority without etcd":      {schedule{episodes: crash, private: only(cutFromEtcd, "ams")}, "west", "member/ams/leaderless"},
		"a majority without etcd":      {schedule{episodes: crash, private: only(cutFromEtcd, "fra", "par")}, "east", "no_quorum"},
		"no etcd":                      {schedule{episodes: append(crash, episode{cutFromEtcd, start, forever})}, "east", "member/fra/no_quorum"},
		"two voters gone":              {schedule{episodes: crash, private: only(stopped, "fra", "par")}, "east", "voter/fra"},
		"a primary that one member sees": {
			schedule{episodes: []episode{{linkClosed, start, forever}}, private: only(cutFromEast, "fra", "par")}, "east", "still_streaming",
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := simulateCluster(t, c.schedule)
			if w.dns != c.dns || !w.paged(c.page) {
				t.Fatal(w.failure())
			}
			expect.Lacks(t, w.violations, " by ", "agreement", "disagree", "promot")
		})
	}
}

// The leader meets the rule at 80 s, and a second voter at 86 s. The leader's next round is at 100 s.
func TestTheDecidingVotePagesAtOnce(t *testing.T) {
	for mode, key := range map[decide.Mode]string{decide.Approve: "awaiting_approval", decide.Observe: "observe_only"} {
		w := simulateCluster(t, schedule{mode: mode, episodes: []episode{{siteCrash, 35 * time.Second, forever}}})
		if at := w.pages[key].At.Sub(w.start); at < 86*time.Second || at > 90*time.Second || w.dns != "east" {
			t.Errorf("%s was paged at %s, and DNS points %s", key, at, w.dns)
		}
	}
}

func TestTheLeaderDiesAtEveryWrite(t *testing.T) {
	s := schedule{episodes: []episode{{webDown, 70 * time.Second, forever}}}
	for write := range simulateCluster(t, s).writes {
		s.crashes = []crash{{write: write + 1, after: write%2 == 0, downtime: forever}}
		w := simulateCluster(t, s)
		if len(w.violations) > 0 || !strings.Contains(string(w.stored(latchPath)), `"outcome": "complete"`) {
			t.Fatal(w.failure())
		}
	}
}

// The site recovers while the lead passes, so the next leader drops the run and resolves its page.
func TestALeaderThatReturnsDoesNotSendAPageThatIsOver(t *testing.T) {
	for write := 1; write <= 4; write++ {
		w := simulateCluster(t, schedule{
			episodes: []episode{{webDown, 70 * time.Second, 121 * time.Second}},
			crashes:  []crash{{write: write, downtime: 3 * time.Minute}},
		})
		if len(w.violations) > 0 || w.dns != "east" || w.writes < write {
			t.Fatal(w.failure())
		}
	}
}

// ams pages a hold that only it sees, and the next leader resolves that, all while the pager is down. Then the hold is real.
func TestAFormerLeadersResolutionDoesNotCloseTheLeadersPage(t *testing.T) {
	w := simulateCluster(t, generateCluster(958))
	if len(w.violations) > 0 || !w.paged("data_loss") {
		t.Fatal(w.failure())
	}
}

// The round in which ams hands over is also the first in which it finds its own trigger uncorroborated.
func TestALeaderRaisesNoPageAfterItHasHandedOver(t *testing.T) {
	if w := simulateCluster(t, generateCluster(4409)); len(w.violations) > 0 {
		t.Fatal(w.failure())
	}
}

// This is the frozen leader at its worst: it has not yet read etcd, and believes that it leads.
func TestADeposedLeaderCanNeitherProveNorWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := &process{world: newWorld(schedule{}), member: "ams", own: map[string][]byte{}}
		p.etcd = newEtcd()
		node := cluster.New(backend{p}, cluster.Config{Member: "ams", Voters: voters, Lease: time.Hour, Local: p, LatchPath: latchPath})
		ctx, stop := context.WithCancel(t.Context())
		go node.Run(ctx, func() {
			if node.Term() != 0 {
				<-ctx.Done()
			}
		}, nil)
		synctest.Wait()
		term := node.Term()
		expect.OK(t, node.Prove(ctx, term))

		unlock := p.lock()
		p.etcd.keys["leader"] = cluster.Entry{Value: []byte("fra"), Revision: term + 100, Lease: 99}
		unlock()
		expect.Equal(t, node.Term(), term)
		expect.Equal(t, errors.Is(node.Prove(ctx, term), cluster.ErrNotLeader), true)
		expect.Equal(t, errors.Is(node.Replace(latchPath, []byte("{}")), cluster.ErrNotLeader), true)
		expect.Equal(t, p.stored(latchPath), nil)
		stop()
	})
}
