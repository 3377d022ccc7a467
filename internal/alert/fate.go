package alert

import (
	"maps"
	"slices"
)

// Fate is what has become of the trouble that a closed page was about.
type Fate int

// The fates. A pager is told at once that a page is closed, whatever its fate. Chat is told only when its trouble is Over.
const (
	Over Fate = iota
	// Unsettled has changed, and is not known to have ended.
	Unsettled
	// Replaced goes on, or has ended, under another page.
	Replaced
)

// Follow makes the given pages the open ones. It raises before it resolves, so that there is no moment with nothing open.
// It asks for the fate of each page that it closes, and again at each call for as long as that is Unsettled.
func (o *Outbox) Follow(pages []Message, fate func(Message) Fate) {
	for _, page := range pages {
		o.Raise(page)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, page := range slices.SortedFunc(maps.Values(o.unsettled), bySerial) {
		_, open := o.state.Open[page.Key]
		now := fate(page)
		if open || now != Unsettled {
			delete(o.unsettled, page.Key)
		}
		if !open && now == Over {
			o.enqueueFor(page.resolution(), isChat)
		}
	}
	for _, open := range o.pages() {
		if !slices.ContainsFunc(pages, about(open.Key)) {
			o.resolve(open, fate(open))
		}
	}
}

// isChat reports whether people read each of a channel's messages as news.
func isChat(channel Channel) bool { return !channel.Takes(Repeat) }
