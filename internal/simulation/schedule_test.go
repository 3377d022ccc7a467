package simulation

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"failover-monitor/internal/decide"
)

// trouble is something that is wrong for a time.
type trouble string

const (
	siteCrash   trouble = "east crashes"
	siteVanish  trouble = "east vanishes"
	webDown     trouble = "east's web tier fails"
	triggerDown trouble = "only the trigger fails"
	recovering  trouble = "east's database recovers from a crash"
	westLost    trouble = "west is lost"

	cutFromEast trouble = "monitor cannot reach east"
	cutFromDB   trouble = "monitor cannot reach east's database"
	cutFromWest trouble = "monitor cannot reach west"
	cutOff      trouble = "monitor has no network"
	linkSilent  trouble = "replication is black-holed"
	linkClosed  trouble = "replication is refused"
	linkBlinks  trouble = "replication breaks and reconnects"

	cutFromEtcd trouble = "monitor cannot reach etcd"
	etcdWiped   trouble = "etcd loses its data"

	stall      trouble = "monitor stalls"
	stopped    trouble = "monitor is killed"
	terminated trouble = "monitor gets SIGTERM"
	diskFull   trouble = "disk is full"
	reset      trouble = "stop, rm, start"

	hangs      trouble = "services hang"
	fails      trouble = "services fail"
	lies       trouble = "services lie"
	loses      trouble = "services lose replies"
	slowReplay trouble = "promotion is slow"
	pagerDown  trouble = "pager is down"
)

const (
	forever = 1000 * time.Hour
	// calm is when the last passing trouble is over. The rest of the horizon is for settling.
	calm    = 12 * time.Minute
	horizon = calm + 6*time.Minute
)

type episode struct {
	what     trouble
	from, to time.Duration
}

// private is an episode that only one member of a cluster has.
type private struct {
	episode
	member string
}

// crash kills the monitor at its nth write of a journal or the latch.
type crash struct {
	write    int
	after    bool // the write reaches the disk first
	downtime time.Duration
}

// schedule is everything that happens in one simulation.
type schedule struct {
	episodes []episode
	private  []private
	crashes  []crash

	idle, noDatabase, syncNames, fenceOnReturn bool
	// checkWrites makes the health checks fail while the database takes no writes.
	checkWrites bool
	// mode is auto unless set. The oracle knows no other.
	mode decide.Mode
}

func (s schedule) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, "idle=%t noDatabase=%t syncNames=%t fenceOnReturn=%t checkWrites=%t crashes=%+v\n", s.idle, s.noDatabase, s.syncNames, s.fenceOnReturn, s.checkWrites, s.crashes)
	for _, e := range s.episodes {
		fmt.Fprintf(&b, "  %s to %s: %s\n", e.from, e.to, e.what)
	}
	for _, e := range s.private {
		fmt.Fprintf(&b, "  %s to %s: for %s, %s\n", e.from, e.to, e.member, e.what)
	}
	return b.String()
}

func (s schedule) at(now time.Duration, kinds ...trouble) bool {
	return slices.ContainsFunc(s.episodes, func(e episode) bool { return e.from <= now && now < e.to && slices.Contains(kinds, e.what) })
}

func (s schedule) ever(kind trouble) bool {
	return slices.ContainsFunc(s.episodes, func(e episode) bool { return e.what == kind })
}

// plain reports whether nothing happens but one lasting outage and short crashes of the monitor.
func (s schedule) plain() bool {
	return len(s.episodes) == 1 && len(s.private) == 0 && s.episodes[0].to == forever && !slices.ContainsFunc(s.crashes, func(c crash) bool { return c.downtime > time.Minute })
}

func generate(seed uint64) schedule {
	random := rand.New(rand.NewPCG(seed, 0))
	chance := func(percent int) bool { return random.IntN(100) < percent }
	between := func(low, high time.Duration) time.Duration {
		return low + time.Duration(random.Int64N(int64(high-low)))
	}
	pick := func(kinds ...trouble) trouble { return kinds[random.IntN(len(kinds))] }
	length := func() time.Duration {
		if chance(50) {
			return between(time.Second, 70*time.Second)
		}
		return between(time.Minute, 5*time.Minute)
	}
	s := schedule{idle: chance(30), noDatabase: chance(15), syncNames: chance(30), fenceOnReturn: chance(30), checkWrites: chance(30)}

	start := between(time.Minute, 5*time.Minute)
	if chance(85) {
		outage := episode{pick(siteCrash, siteVanish, webDown), start, forever}
		if chance(45) {
			outage.to = start + between(40*time.Second, 150*time.Second) // It comes back at an awkward time.
		}
		s.episodes = append(s.episodes, outage)
	}
	for range random.IntN(5) {
		e := episode{what: pick(
			siteCrash, siteVanish, webDown, triggerDown, westLost, cutFromEast, cutFromDB, cutFromWest, cutOff, linkSilent, linkClosed,
			recovering, linkBlinks, stall, stopped, terminated, diskFull, reset, hangs, fails, lies, loses, slowReplay, pagerDown)}
		// Most trouble is aimed at the minutes in which the monitor decides and acts.
		if e.from = between(0, 7*time.Minute); chance(65) {
			e.from = start + between(-30*time.Second, 80*time.Second)
		}
		e.to = min(e.from+length(), calm)
		s.episodes = append(s.episodes, e)
	}
	for write := 0; chance(45); {
		write += 1 + random.IntN(10)
		c := crash{write: write, after: chance(50), downtime: 2 * time.Second}
		if chance(20) {
			c.downtime = between(time.Minute, 3*time.Minute)
		}
		s.crashes = append(s.crashes, c)
	}
	return s
}
