package alert

import (
	"maps"
	"slices"
	"time"
)

// echo is how long a resolution is sent again. Alertmanager passes one on only at its next group_interval, and may restart before.
const echo = 5 * time.Minute

// Refresh gives each forgetful channel that is due the matching pages again, and the latest resolutions.
func (o *Outbox) Refresh(match func(key string) bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	maps.DeleteFunc(o.ended, func(key string, end Message) bool {
		_, open := o.state.Open[key]
		return open || !match(key) || time.Since(end.At) > echo
	})
	for _, l := range o.lines {
		if channel, ok := l.channel.(forgetful); ok && time.Since(l.refreshed) >= channel.refreshEvery() {
			l.refreshed = time.Now()
			for _, message := range slices.AppendSeq(o.pages(), maps.Values(o.ended)) {
				if match(message.Key) {
					o.resend(l, message)
				}
			}
		}
	}
}

func (l *line) forgets() bool {
	_, ok := l.channel.(forgetful)
	return ok
}

func (o *Outbox) noteEnd(page Message) {
	if slices.ContainsFunc(o.lines, (*line).forgets) {
		o.ended[page.Key] = page.resolution()
	}
}

// supersede resolves a page where its next edition will be taken for another.
func (o *Outbox) supersede(page Message) {
	for _, l := range o.lines {
		if l.forgets() {
			o.resend(l, page.resolution())
		}
	}
}

// dropOutdated drops what was queued for pages that have ended. If the channel was not configured then, no resolution follows.
func (o *Outbox) dropOutdated(l *line) {
	if l.forgets() {
		o.state.Queues[l.queue] = slices.DeleteFunc(o.state.Queues[l.queue], func(m Message) bool {
			_, open := o.state.Open[m.Key]
			return m.Action == Trigger && !open
		})
	}
}
