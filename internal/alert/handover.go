package alert

import (
	"maps"
	"slices"
)

// Handover is an open page, as one monitor passes it to another.
type Handover struct {
	Message
	Delivered bool `json:"delivered"`
}

// Handovers returns the open pages that match.
func (o *Outbox) Handovers(match func(key string) bool) (pages []Handover) {
	for _, page := range o.Pages() {
		if match(page.Key) {
			pages = append(pages, Handover{page, !o.queued(page.Serial)})
		}
	}
	return pages
}

func (o *Outbox) queued(serial uint64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.ContainsFunc(o.lines, func(l *line) bool {
		return slices.ContainsFunc(o.state.Queues[l.channel.Name()], func(m Message) bool { return m.Serial == serial })
	})
}

// Queued reports whether a message about a matching page has yet to be sent.
func (o *Outbox) Queued(match func(key string) bool) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, queue := range o.state.Queues {
		if slices.ContainsFunc(queue, func(m Message) bool { return m.Action != Post && match(m.Key) }) {
			return true
		}
	}
	return false
}

// Adopt takes over another monitor's open pages, and sends those that it may not have.
func (o *Outbox) Adopt(pages []Handover) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, page := range pages {
		if _, open := o.state.Open[page.Key]; open {
			continue
		}
		if !page.Delivered {
			o.enqueue(page.Message)
			continue
		}
		o.state.Serial++
		page.Serial = o.state.Serial
		o.state.Open[page.Key] = page.Message
	}
}

// Forget leaves the matching pages to another monitor, without resolving them.
func (o *Outbox) Forget(match func(key string) bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	maps.DeleteFunc(o.unsettled, func(key string, _ Message) bool { return match(key) })
	before := len(o.state.Open)
	if maps.DeleteFunc(o.state.Open, func(key string, _ Message) bool { return match(key) }); len(o.state.Open) == before {
		return
	}
	for name, queue := range o.state.Queues {
		o.state.Queues[name] = slices.DeleteFunc(queue, func(m Message) bool { return m.Action == Trigger && match(m.Key) })
	}
	o.save()
}

// Spare drops the resolutions that wait to be sent for pages that another monitor has open, which they would close.
func (o *Outbox) Spare(open []Handover) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for name, queue := range o.state.Queues {
		o.state.Queues[name] = slices.DeleteFunc(queue, func(m Message) bool {
			return m.Action == Resolve && slices.ContainsFunc(open, func(page Handover) bool { return page.Key == m.Key })
		})
		if len(o.state.Queues[name]) < len(queue) {
			o.save()
		}
	}
}
