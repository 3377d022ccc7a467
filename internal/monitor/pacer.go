package monitor

import (
	"context"
	"time"

	"failover-monitor/internal/monitor/observe"
)

// pacer keeps the cadence of the rounds, and reports progress for as long as they keep it.
type pacer struct {
	// due is when the current round was to begin, so that its own duration does not delay the next.
	due      time.Time
	early    <-chan struct{}
	ticks    <-chan time.Time
	stop     func()
	progress func()
}

func newPacer(every time.Duration, early <-chan struct{}, progress func()) *pacer {
	p := &pacer{due: time.Now(), early: early, stop: func() {}, progress: progress}
	if every > 0 {
		ticker := time.NewTicker(every)
		p.ticks, p.stop = ticker.C, ticker.Stop
	}
	return p
}

// during waits for an observation. Once that is overdue it reports no more progress, so a round which hangs starves the watchdog.
func (p *pacer) during(ctx context.Context, timeout time.Duration, look func() observe.Seen) (observe.Seen, bool) {
	done := make(chan observe.Seen, 1)
	go func() { done <- look() }()
	for overdue := time.Now().Add(2*timeout + time.Second); ; {
		select {
		case seen := <-done:
			return seen, ctx.Err() == nil
		case <-ctx.Done():
			return observe.Seen{}, false
		case now := <-p.ticks:
			if now.Before(overdue) {
				p.progress()
			}
		}
	}
}

// rest waits until the next round is due or is called for, and reports whether there is to be one.
func (p *pacer) rest(ctx context.Context, interval time.Duration) bool {
	if p.due = p.due.Add(interval); p.due.Before(time.Now()) {
		p.due = time.Now()
	}
	p.progress()
	for alarm := time.NewTimer(time.Until(p.due)); ; {
		select {
		case <-alarm.C:
			return ctx.Err() == nil
		case <-p.early:
			p.due = time.Now().Add(time.Millisecond) // Later than the change, by any clock.
			alarm.Reset(time.Millisecond)
		case <-ctx.Done():
			return false
		case <-p.ticks:
			p.progress()
		}
	}
}
