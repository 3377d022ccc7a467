package lease

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"
)

var (
	schedules = flag.Uint64("schedules", 20000, "how many schedules to simulate; 1 also prints the story")
	firstSeed = flag.Uint64("seed", 1, "the first schedule's seed")
)

// TestSimulation runs the rule for the three parties. The network, the clocks, the disks and the servers are a model.
func TestSimulation(t *testing.T) {
	var total tally
	for seed := *firstSeed; seed < *firstSeed+*schedules; seed++ {
		w := newWorld(seed, *schedules == 1)
		if w.play(); w.violation != "" {
			told := newWorld(seed, true)
			told.play()
			t.Fatalf("%s\nreplay with: go test ./internal/lease -seed %d -schedules 1\n%s", w.violation, seed, strings.Join(told.story, "\n"))
		}
		if total.add(w.tally); *schedules == 1 {
			t.Log(strings.Join(w.story, "\n"))
		}
	}
	t.Logf("%d schedules: %+v", *schedules, total)
	if least := int(*schedules / 100); min(total.promotions, total.drops, total.lapses, total.crashesAtWrites, total.singleLosses) < least {
		t.Errorf("the schedules have become too mild: %+v", total)
	}
}

// The monitor loses its record while a term that it made is still on its way.
func TestALateMessageOfALostRecordUndoesNoPromotion(t *testing.T) {
	m := NewMonitor(Record{}, 0)
	recovered, _ := m.Recover(Term{3, "west"}, Term{2, "east"}, length, 10)
	m.Keep(recovered, 0)
	if due, _ := m.Due(Message{From: "east", Term: Term{4, "east"}}, 0); due.Holder != "west" {
		t.Errorf("the lease went to %s", due.Holder)
	}
}

type tally struct{ promotions, drops, lapses, crashesAtWrites, singleLosses int }

func (t *tally) add(o tally) {
	*t = tally{t.promotions + o.promotions, t.drops + o.drops, t.lapses + o.lapses, t.crashesAtWrites + o.crashesAtWrites, t.singleLosses + o.singleLosses}
}

const (
	length  = 2 * time.Second
	monitor = 2
)

var names = [3]string{"east", "west", ""}

type packet struct {
	Message
	from, to int
	at       time.Duration
	// request is true if it is answered, and process is the monitor's that an answer is for.
	request bool
	process int
}

type world struct {
	*rand.Rand
	now     time.Duration
	parties [3]party
	sites   [2]site
	head    head
	flight  []packet
	// grants is those that east has been sent while all was well, which are delivered again while replaying is true.
	grants    []packet
	replaying bool
	// cut is until when nothing gets from one party to another.
	cut [3][3]time.Duration
	// hostile is true while messages and writes go wrong, and amnesia once one party's disk has.
	hostile, amnesia bool
	// newest is the site that a run promoted last, and strayed is true once a promotion has outlived its run.
	newest  int
	strayed bool

	tally
	violation string
	telling   bool
	story     []string
}

// party is a process and its machine.
type party struct {
	// rate and offset make its clock. It is dead until down, and stalled until stalled.
	rate                  float64
	offset, down, stalled time.Duration
	// sick is true while each of its writes lands, and is said to have failed, and full while none lands.
	up, sick, full bool
	next           time.Duration
}

func newWorld(seed uint64, telling bool) *world {
	w := &world{Rand: rand.New(rand.NewPCG(seed, 1)), telling: telling}
	for i := range w.parties {
		w.parties[i] = party{rate: 1 + 0.01*float64(w.IntN(2)), offset: w.between(time.Minute, time.Hour)}
	}
	w.sites[0] = site{length: length, server: Server{Running: true, Primary: true}}
	w.sites[1] = site{length: length, server: Server{Running: true}}
	return w
}

func (w *world) chance(permille int) bool { return w.IntN(1000) < permille }

func (w *world) between(low, high time.Duration) time.Duration {
	return low + time.Duration(w.Int64N(int64(high-low)))
}

func (w *world) clock(i int) Time {
	return w.parties[i].offset + Time(float64(w.now)*w.parties[i].rate)
}

func (w *world) note(format string, args ...any) {
	if w.telling {
		w.story = append(w.story, fmt.Sprintf("%8.3f ", w.now.Seconds())+fmt.Sprintf(format, args...))
	}
}

func (w *world) violate(text string) {
	if w.violation == "" {
		w.violation = text
		w.note("VIOLATION: %s", text)
	}
}

func (w *world) play() {
	w.run(length/2, nil)
	if w.chance(150) {
		w.singleLoss()
		return
	}
	if w.chance(50) {
		w.pause(length / 2)
		traps[w.IntN(len(traps))](w)
		w.run(3*length, w.replay)
	} else {
		w.hostile = true
		w.run(6*length, w.strike)
	}
	w.hostile, w.cut = false, [3][3]time.Duration{}
	for i := range w.parties {
		w.parties[i].down, w.parties[i].stalled = 0, 0
	}
	w.run(0, nil)
	for end := w.now + 8*length; w.violation == "" && (w.head.moving || !w.sites[w.newest].writes()); w.run(0, nil) {
		if w.now > end {
			w.violate("all has healed, and the primary takes no writes")
		}
	}
}

// singleLoss takes one party or one path away, for any time, and gives it back.
func (w *world) singleLoss() {
	w.singleLosses++
	i, span := w.IntN(3), w.between(0, 2*length)
	switch j := (i + 1 + w.IntN(2)) % 3; w.IntN(4) {
	case 0:
		w.crash(i, span)
	case 1:
		w.parties[i].stalled = w.now + span
	case 2:
		w.part(i, j, span)
	default:
		w.sever(1+i%2, span)
	}
	w.run(span+length, func() {
		if s := &w.sites[0]; !s.server.Running || s.stopping {
			w.violate("a single loss stopped a healthy primary")
		}
	})
	if !w.sites[0].writes() {
		w.violate("the primary is still paused")
	}
}

func (w *world) sever(i int, span time.Duration) {
	w.note("%q is cut off for %s", names[i], span)
	for j := range 3 {
		w.cut[i][j], w.cut[j][i] = w.now+span, w.now+span
	}
}

func (w *world) strike() {
	if !w.chance(60) {
		return
	}
	i, j, span := w.IntN(3), w.IntN(3), w.between(0, []time.Duration{length / 10, length, 3 * length}[w.IntN(3)])
	switch kind := w.IntN(100); {
	case kind < 15:
		w.note("%q cannot reach %q for %s", names[i], names[j], span)
		w.cut[i][j] = w.now + span
	case kind < 35:
		w.sever(i, span)
	case kind < 50:
		w.crash(i, span/4)
	case kind < 56:
		w.note("%q stalls for %s", names[i], span)
		w.parties[i].stalled = w.now + span
	case kind < 60 && i != monitor:
		w.reboot(i, span)
	case kind < 63 && !w.amnesia:
		w.note("%q loses its record", names[i])
		w.amnesia = true
		if w.crash(i, span/4); i == monitor {
			w.head.disk = Record{}
		} else {
			w.sites[i].damaged = true
		}
	case kind < 66 && i != monitor && !w.amnesia:
		// What a party without its record assumes is the length as it is now.
		w.amnesia, w.sites[i].length = true, []time.Duration{length * 3 / 4, 2 * length}[w.IntN(2)]
		w.note("%q is given a lease of %s", names[i], w.sites[i].length)
		w.crash(i, 0)
	case kind < 74:
		w.rebuild()
	default:
		w.head.steer(w)
	}
}

func (w *world) crash(i int, span time.Duration) {
	w.note("%q crashes for %s", names[i], span)
	w.parties[i].up, w.parties[i].down, w.parties[i].stalled = false, w.now+span, 0
}

// write is a durable write by a party, which may crash on either side of it, or be told that it failed.
func (w *world) write(i int, land func()) (kept bool) {
	if w.parties[i].full {
		return false
	}
	if !w.hostile || !w.chance(200) {
		land()
		return !w.parties[i].sick
	}
	if w.chance(500) {
		land()
		w.note("%q: the write lands", names[i])
	}
	if w.chance(500) {
		w.crashesAtWrites++
		w.crash(i, w.between(0, length/4))
	} else {
		w.note("%q: a write fails", names[i])
	}
	return false
}

func (w *world) send(p packet) {
	if w.now < w.cut[p.from][p.to] || (w.hostile && w.chance(50)) {
		return
	}
	if p.to == east && p.Grant.Life != 0 && !w.hostile && !w.replaying {
		w.grants = append(w.grants, packet{Message: p.Message, from: p.from, to: east})
	}
	if p.at = w.now; w.hostile && w.chance(40) {
		if w.chance(500) {
			w.flight = append(w.flight, p)
		}
		p.at += w.between(0, 3*length)
	}
	w.flight = append(w.flight, p)
}

func (w *world) runs(i int) bool { return w.parties[i].up && w.now >= w.parties[i].stalled }

func (w *world) run(span time.Duration, each func()) {
	for end := w.now + span; w.now <= end && w.violation == ""; {
		w.now += w.between(time.Millisecond, Margin(length)/3)
		if each != nil {
			each()
		}
		for i := range w.sites {
			w.sites[i].step(w, i)
		}
		w.head.step(w)
		later := 0
		for n := 0; n < len(w.flight); n++ {
			switch p := w.flight[n]; {
			case p.at > w.now:
				w.flight[later] = p
				later++
			case !w.runs(p.to):
			case p.to == monitor:
				w.head.receive(w, p)
			default:
				w.sites[p.to].receive(w, p)
			}
		}
		w.flight = w.flight[:later]
		w.judge()
	}
}

// judge is the oracle. A guard that is not running protects nothing.
func (w *world) judge() {
	writes, leased := 0, 0
	for i := range w.sites {
		s := &w.sites[i]
		if !w.runs(i) || s.looked != w.now {
			continue
		}
		if s.writes() {
			if writes++; i != w.newest && !w.strayed {
				w.violate("an old primary takes writes after the promotion")
			}
		}
		if w.clock(i) < s.guard.Ends() {
			leased++
		} else if s.writes() && s.ends != 0 && s.guard.armed && w.clock(i) >= s.ends {
			w.violate("a server takes writes after its lease has ended")
		}
	}
	if writes > 1 {
		w.violate("both sites take writes")
	}
	if leased > 1 {
		w.violate("both sites have a lease")
	}
}
