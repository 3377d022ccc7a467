// Package alert pages people. Each page stays open until it is resolved,
// and is retried from disk until its channel takes it.
package alert

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"failover-monitor/breaker"
)

const (
	document = "outbox"
	// maxQueue bounds a channel that is down for long. The oldest messages go first.
	maxQueue = 200
	// deliveryDelay is about as long as a promotion takes.
	deliveryDelay = 200 * time.Millisecond
)

// Action is what a message does.
type Action string

// The actions. A post goes only to chat.
const (
	Trigger Action = "trigger"
	Resolve Action = "resolve"
	Post    Action = "post"
	// Repeat is a Trigger for a page that is open, and is sent as one. A channel takes it if it
	// keeps pages open itself, and so wakes nobody unless the page has been resolved there.
	Repeat Action = "repeat"
)

// Message is one thing to tell people. Its text must already be free of secrets.
type Message struct {
	Serial uint64    `json:"serial"`
	Action Action    `json:"action"`
	Key    string    `json:"key,omitempty"`
	At     time.Time `json:"at"`
	Urgent bool      `json:"urgent,omitempty"`
	// Headline is a page's first line: a sentence on what has happened, and then what is wanted of the reader.
	// Summary is the detail, and all that a post or an earlier version's page has.
	Headline string `json:"headline,omitempty"`
	Summary  string `json:"summary"`
	Cure     string `json:"cure,omitempty"`
	Runbook  string `json:"runbook,omitempty"`
	// Edition, when it changes, makes the page's new text replace the open one.
	Edition string `json:"edition,omitempty"`
	// Test marks a page that the monitor will never resolve. It does not pass through the outbox.
	Test bool `json:"-"`
}

// resolution is the message that closes the page.
func (m Message) resolution() Message {
	return Message{Action: Resolve, Key: m.Key, At: time.Now(), Urgent: m.Urgent, Headline: m.Headline, Summary: m.Summary, Runbook: m.Runbook}
}

func (m Message) severity() string {
	if m.Urgent {
		return "critical"
	}
	return "warning"
}

// stored is the outbox on disk.
type stored struct {
	Serial uint64               `json:"serial"`
	Open   map[string]Message   `json:"open"`
	Queues map[string][]Message `json:"queues"`
	// Refused holds the keys of open pages that a channel refused, to send again once it is reconfigured.
	Refused map[string][]string `json:"refused"`
	// Destinations says where each channel led when it was last given the open pages.
	Destinations map[string]string `json:"destinations"`
	// Repeated says when pages were last sent again, so that a daemon which keeps restarting does not do so each time.
	Repeated map[string]time.Time `json:"repeated,omitempty"`
}

// Outbox delivers messages on each channel, in order while that works. It works from memory when the disk fails.
type Outbox struct {
	store *breaker.Breaker
	log   *slog.Logger
	clean func(string) string

	ctx     context.Context
	stop    context.CancelFunc
	senders sync.WaitGroup

	mu      sync.Mutex
	state   stored
	lines   []*line
	changed chan struct{} // closed and replaced after each attempt
	// retired has the lines to destinations that have been replaced.
	retired []*line
	// ended has the latest resolutions, by key.
	ended map[string]Message
	// unsettled has the pages that are closed, while chat has yet to be told.
	unsettled map[string]Message
	// unsaved is set while a delivery has yet to reach the disk.
	unsaved *time.Timer
}

// Open loads what an earlier process left. Nothing is sent before SetChannels.
func Open(store *breaker.Breaker, log *slog.Logger, clean func(string) string) *Outbox {
	state, err := breaker.Load[stored](store, document)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Error("starting with an empty outbox; pages that are open must be resolved by hand", "error", err)
	}
	state.Open, state.Queues, state.Refused = orEmpty(state.Open), orEmpty(state.Queues), orEmpty(state.Refused)
	state.Repeated = orEmpty(state.Repeated)
	maps.DeleteFunc(state.Queues, func(name string, _ []Message) bool { return strings.HasPrefix(name, formerly) })
	o := &Outbox{store: store, log: log, clean: clean, state: state, changed: make(chan struct{}), ended: map[string]Message{}, unsettled: map[string]Message{}}
	o.ctx, o.stop = context.WithCancel(context.Background())
	return o
}

func orEmpty[V any](m map[string]V) map[string]V {
	if m == nil {
		return map[string]V{}
	}
	return m
}

// Close stops delivery. What is left stays on disk for the next process.
func (o *Outbox) Close() {
	o.mu.Lock()
	o.stop()
	o.mu.Unlock()
	o.senders.Wait()
	o.saveDeliveries()
}

// Raise pages, unless a page with the same key is open. A new edition of that is a repeat.
func (o *Outbox) Raise(page Message) {
	o.mu.Lock()
	defer o.mu.Unlock()
	was, open := o.state.Open[page.Key]
	if open && was.Edition == page.Edition {
		return
	}
	o.log.Warn("page", "key", page.Key, "headline", page.Headline, "summary", page.Summary, "cure", page.Cure)
	if open && (was.Urgent != page.Urgent || was.RunbookName() != page.RunbookName()) {
		o.supersede(was)
	}
	page.Action = Trigger
	o.enqueue(page)
}

// Remind repeats each matching page that was last sent at least every ago, because a person may have resolved it.
// Zero means never.
func (o *Outbox) Remind(every time.Duration, match func(key string) bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	maps.DeleteFunc(o.state.Repeated, func(_ string, at time.Time) bool { return time.Since(at) >= every })
	for _, page := range o.pages() {
		if _, recent := o.state.Repeated[page.Key]; every == 0 || recent || time.Since(page.At) < every || !match(page.Key) {
			continue
		}
		o.state.Repeated[page.Key] = time.Now()
		for _, l := range o.lines {
			if l.channel.Takes(Repeat) {
				o.resend(l, page)
			}
		}
	}
}

// resend queues a message for one line, unless the same is the last word about its page there.
func (o *Outbox) resend(l *line, message Message) {
	for _, queued := range slices.Backward(o.state.Queues[l.queue]) {
		if queued.Key == message.Key {
			if queued.Action == message.Action {
				return
			}
			break
		}
	}
	o.state.Serial++
	message.Serial = o.state.Serial
	o.push(l, message)
}

func (o *Outbox) push(l *line, message Message) {
	queue := append(o.state.Queues[l.queue], message) //nolint:gocritic // Trimmed and stored on the next line.
	o.state.Queues[l.queue] = queue[max(0, len(queue)-maxQueue):]
	l.wake()
}

// Resolve closes the page with key, if it is open. While the disk fails it does not: a restart
// would find the page open on disk, and so stay silent when its cause came back.
func (o *Outbox) Resolve(key string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if page, open := o.state.Open[key]; open {
		o.resolve(page, Over)
	}
}

func (o *Outbox) resolve(page Message, fate Fate) {
	key := page.Key
	// The senders need the lock that we hold, so nothing is delivered before it is known to be stored.
	queues := maps.Clone(o.state.Queues)
	if !o.enqueueFor(page.resolution(), func(c Channel) bool { return fate == Over || !isChat(c) }) {
		o.state.Open[key], o.state.Queues = page, queues
		return
	}
	if fate == Unsettled {
		o.unsettled[key] = page
	}
	o.log.Info("resolved", "key", key, "over", fate == Over)
	o.noteEnd(page)
	for _, l := range o.retired {
		o.release(l.channel.Name(), key)
	}
}

// Post sends text to chat.
func (o *Outbox) Post(text string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for line := range strings.Lines(text) {
		o.log.Info("post", "line", line)
	}
	o.enqueue(Message{Action: Post, Summary: text})
}

// Pages returns the open pages, oldest first.
func (o *Outbox) Pages() []Message {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.pages()
}

func (o *Outbox) pages() []Message {
	return slices.SortedFunc(maps.Values(o.state.Open), bySerial)
}

func bySerial(a, b Message) int { return cmp.Compare(a.Serial, b.Serial) }

func (o *Outbox) enqueue(message Message) { o.enqueueFor(message, func(Channel) bool { return true }) }

// enqueueFor reports whether the message reached the disk.
func (o *Outbox) enqueueFor(message Message, chosen func(Channel) bool) bool {
	o.state.Serial++
	message.Serial, message.At = o.state.Serial, time.Now()
	action := message.Action
	if _, open := o.state.Open[message.Key]; open && action == Trigger {
		action = Repeat
	}
	if message.Action == Trigger {
		o.state.Open[message.Key] = message
	} else {
		delete(o.state.Open, message.Key)
	}
	for _, l := range o.lines {
		if l.channel.Takes(action) && chosen(l.channel) {
			o.push(l, message)
		}
	}
	return o.save()
}

// saveSoon stores a delivery a moment later, so that a run does not wait for it. A crash meanwhile repeats the message.
func (o *Outbox) saveSoon() {
	if o.unsaved == nil {
		o.unsaved = time.AfterFunc(deliveryDelay, o.saveDeliveries)
	}
}

func (o *Outbox) saveDeliveries() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.unsaved != nil {
		o.save()
	}
}

func (o *Outbox) save() bool {
	if o.unsaved != nil {
		o.unsaved.Stop()
		o.unsaved = nil
	}
	err := breaker.Save(o.store, document, o.state)
	if err != nil {
		o.log.Error("the outbox is kept in memory only", "error", err)
	}
	return err == nil
}
