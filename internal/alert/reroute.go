package alert

import (
	"slices"
	"strings"
)

// formerly begins the name of the queue for a destination that has been replaced.
const formerly = "former "

// SetChannels replaces the channels. A channel keeps the queue of the one with its name,
// and one that is new or leads somewhere new is sent every open page.
func (o *Outbox) SetChannels(channels []Channel) {
	o.mu.Lock()
	defer o.mu.Unlock()
	// An outbox that was stored without destinations is taken to have had these.
	known, old, changed := o.state.Destinations != nil, o.lines, false
	o.state.Destinations, o.lines = orEmpty(o.state.Destinations), nil
	for _, l := range old {
		l.stop()
		if l.replaced = !slices.ContainsFunc(channels, l.leadsLike); l.replaced && l.channel.Takes(Repeat) {
			o.retire(l)
		}
	}
	for _, channel := range channels {
		name := channel.Name()
		l := o.startLine(channel, name)
		o.lines = append(o.lines, l)
		o.reinstate(l)
		o.dropOutdated(l)
		was, had := o.state.Destinations[name]
		moved := known && (!had || was != destination(channel))
		// Only memory may hold the old key, so after a restart nothing can be resolved with it.
		stranded := moved && had && len(old) == 0 && channel.Takes(Repeat)
		if stranded {
			o.logStranded(name)
		}
		for _, page := range o.pages() {
			if stranded {
				page.Cure = strings.TrimSpace(page.Cure + " " + strandedAdvice(channel))
			}
			if moved || slices.Contains(o.state.Refused[name], page.Key) {
				o.resend(l, page)
			}
		}
		delete(o.state.Refused, name)
		o.state.Destinations[name], changed = destination(channel), changed || moved || !had
	}
	// With nothing open, the next page stores them.
	if changed && len(o.state.Open) > 0 {
		o.saveSoon()
	}
}

func strandedAdvice(channel Channel) string {
	if _, ok := channel.(forgetful); ok {
		return "The channel's labels have changed, so silence this page's earlier copy until it expires."
	}
	return "The channel's key has changed, so resolve this page's earlier copy by hand."
}

func (l *line) leadsLike(channel Channel) bool {
	return channel.Name() == l.channel.Name() && destination(channel) == destination(l.channel)
}

// held returns the pages that a channel may have open.
func (o *Outbox) held(name string) (pages []Message) {
	for _, message := range slices.Concat(o.pages(), o.state.Queues[name]) {
		if message.Action != Post && !slices.ContainsFunc(pages, about(message.Key)) {
			pages = append(pages, message)
		}
	}
	return pages
}

func about(key string) func(Message) bool { return func(m Message) bool { return m.Key == key } }

func (o *Outbox) logStranded(name string) {
	var keys []string
	for _, page := range o.held(name) {
		keys = append(keys, page.Key)
	}
	if len(keys) > 0 {
		o.log.Warn("pages that were sent with the channel's old key must be resolved by hand", "channel", name, "keys", strings.Join(keys, " "))
	}
}

// retire keeps a replaced channel for resolving its pages, because no other key can.
func (o *Outbox) retire(l *line) {
	pages := o.held(l.queue)
	if len(pages) == 0 {
		return
	}
	former := o.startLine(l.channel, formerly+l.queue+" "+destination(l.channel))
	former.left, o.retired = slices.Clone(pages), append(o.retired, former)
	for _, page := range pages {
		if _, open := o.state.Open[page.Key]; !open {
			o.release(l.queue, page.Key)
		}
	}
}

// release resolves a page at a channel's former destinations. That waits until the page
// is over or has reached the new one, so that a mistyped key does not silence it.
func (o *Outbox) release(name, key string) {
	for _, l := range o.retired {
		if i := slices.IndexFunc(l.left, about(key)); i >= 0 && l.channel.Name() == name {
			o.resend(l, l.left[i].resolution())
			l.left = slices.Delete(l.left, i, i+1)
		}
	}
}

// reinstate ends the retirement of a destination that is in use again, whose pages must stay open.
func (o *Outbox) reinstate(l *line) {
	if i := slices.IndexFunc(o.retired, func(former *line) bool { return former.leadsLike(l.channel) }); i >= 0 {
		former := o.retired[i]
		former.stop()
		for _, message := range o.state.Queues[former.queue] {
			o.resend(l, message) // The pages that are open follow.
		}
		delete(o.state.Queues, former.queue)
		o.retired = slices.Delete(o.retired, i, i+1)
	}
}
