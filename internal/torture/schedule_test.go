package torture

import (
	"context"
	"strings"
	"sync"
	"time"
)

// episode is one fault in a schedule.
type episode struct {
	fault
	// It begins once the monitor has logged cue, or at the latest after cueWait, and then waits out delay.
	cue           string
	delay, length time.Duration
}

const cueWait = 4 * time.Second

// cues are moments of a run.
var cues = []string{"failures=2", "run begins", "name=postgres status=running", "fenced the old primary", "name=postgres status=done"}

// drawSchedule gives most schedules an outage, and aims most other faults at the run that follows.
func drawSchedule(d dice) []episode {
	var schedule []episode
	length := func() time.Duration {
		return pick(d, d.between(100*time.Millisecond, time.Second), d.between(time.Second, 3*time.Second), d.between(3*time.Second, 7*time.Second))
	}
	if d.chance(90) {
		schedule = append(schedule, episode{fault: pick(d, outages...), delay: d.between(time.Second, 2*time.Second), length: d.between(2*time.Second, 8*time.Second)})
	}
	for range 1 + d.IntN(4) {
		e := episode{fault: pick(d, troubles...), delay: d.between(0, 4*time.Second), length: length()}
		if d.chance(50) {
			e.cue, e.delay = pick(d, cues...), pick(d, 0, d.between(0, 300*time.Millisecond))
		}
		schedule = append(schedule, e)
	}
	return schedule
}

// run returns once every episode has begun and healed.
func (w *world) run(schedule []episode) {
	var wg sync.WaitGroup
	for _, e := range schedule {
		wg.Go(func() {
			for e.cue != "" && time.Since(w.began) < cueWait && !strings.Contains(w.daemon().Output(), e.cue) {
				time.Sleep(3 * time.Millisecond)
			}
			time.Sleep(e.delay)
			lasts, cancel := context.WithTimeout(w.ctx, e.length)
			defer cancel()
			w.note("begins: %s, for %s", e.name, e.length)
			if err := e.strike(lasts, w); err != nil {
				w.note("  %s missed: %.200s", e.name, err)
			}
			w.note("ends: %s", e.name)
		})
	}
	wg.Wait()
}
