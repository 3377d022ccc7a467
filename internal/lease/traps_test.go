package lease

import "time"

const (
	east, west = 0, 1
	long       = 20 * length
)

// traps are chains of faults that chance alone would hardly ever line up. Each is aimed at one rule, and the seed varies its timing.
var traps = []func(*world){
	// A write that failed has landed, and the guard is asked to go on granting as before.
	func(w *world) {
		w.sever(east, long)
		w.pause(length * 5 / 4)
		w.parties[west].sick = true
		w.head.begin(w)
		w.pause(length / 4)
		w.part(monitor, west, long)
		w.part(east, west, 0)
		w.parties[west].full = true
		w.pause(length / 2)
		w.part(east, west, long)
		w.part(monitor, west, 0)
		w.parties[west].sick, w.parties[west].full = false, false
		w.crash(west, 0)
	},
	// The lease is shortened, and both grantors forget the times of the longer ones.
	func(w *world) {
		for _, w.sites[east].length = range []time.Duration{3 * length, length / 2} {
			w.crash(east, 0)
			w.pause(length / 2)
		}
		w.sever(east, long)
		w.reboot(west, 0)
		w.crash(monitor, 0)
		w.head.begin(w)
	},
	// The clock starts again, and grants from before that are replayed.
	func(w *world) {
		w.reboot(east, 0)
		w.pause(3 * length)
		w.sever(east, long)
		w.head.begin(w)
		w.pause(length)
		w.reboot(east, 0)
		w.replaying = true
	},
	// The lease goes away and comes back at once, and the old primary is shown the lease that it gave up: in a replay, or in its memo.
	func(w *world) {
		memo := w.sites[east].memo
		w.part(east, west, long)
		w.head.begin(w)
		w.await(func() bool { return w.sites[west].guard.Ends() != 0 })
		w.sever(west, long)
		w.head.drop(w)
		w.await(w.sites[east].guard.holds)
		if w.replaying = w.chance(500); !w.replaying {
			w.sites[east].memo = memo
			w.crash(east, 0)
		}
	},
	// The monitor loses its record in the middle of a run, and hears the old primary once.
	func(w *world) {
		w.part(east, west, long)
		w.pause(length)
		w.part(monitor, east, long)
		w.head.begin(w)
		w.await(w.sites[west].guard.holds)
		w.crash(monitor, 0)
		w.head.disk, w.head.moving = Record{}, false
		w.part(monitor, east, 0)
		w.await(func() bool { return w.parties[monitor].up && w.head.heard[east].From != "" })
		w.part(monitor, east, long)
		w.head.begin(w)
	},
}

// pause lets about the given time pass.
func (w *world) pause(span time.Duration) { w.run(w.between(span*9/10, span*11/10), nil) }

// await lets time pass until a condition holds, or for a lease.
func (w *world) await(done func() bool) {
	for end := w.now + length; !done() && w.now < end && w.violation == ""; {
		w.run(0, nil)
	}
}

// part cuts both ways between two parties, or with zero joins them again.
func (w *world) part(i, j int, span time.Duration) {
	w.note("%q and %q are apart for %s", names[i], names[j], span)
	w.cut[i][j], w.cut[j][i] = w.now+span, w.now+span
}

// replay delivers an old grant to east, whatever is cut.
func (w *world) replay() {
	if w.replaying && len(w.grants) > 0 && w.runs(east) {
		w.sites[east].receive(w, w.grants[w.IntN(len(w.grants))])
	}
}
