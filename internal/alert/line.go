package alert

import (
	"context"
	"errors"
	"slices"
	"time"

	"failover-monitor/actions"
)

const (
	firstBackoff = 500 * time.Millisecond
	maxBackoff   = 30 * time.Second
	// tolerated is how many attempts in a row may fail before a channel counts as failing.
	tolerated = 2
)

// line is a channel and the goroutine that drains its queue. Outbox.mu guards its fields.
type line struct {
	channel Channel
	queue   string
	stop    context.CancelFunc
	woken   chan struct{}

	failures int
	lastErr  string
	// tried is the outbox's serial when the last failed attempt began.
	tried uint64
	// efforts is by the serial of a queued message.
	efforts map[uint64]effort
	// replaced is true once the channel leads somewhere else, so that what this line still delivers does not count.
	replaced bool
	// left has, for a retired line, the pages that it has yet to resolve.
	left []Message
	// refreshed is when a forgetful channel was last given the open pages.
	refreshed time.Time
}

func (l *line) wake() {
	select {
	case l.woken <- struct{}{}:
	default:
	}
}

func (o *Outbox) startLine(channel Channel, queue string) *line {
	ctx, stop := context.WithCancel(o.ctx)
	l := &line{channel: channel, queue: queue, stop: stop, woken: make(chan struct{}, 1), efforts: map[uint64]effort{}}
	if ctx.Err() == nil {
		o.senders.Go(func() { o.drain(ctx, l) })
	}
	return l
}

func (o *Outbox) drain(ctx context.Context, l *line) {
	backoff := firstBackoff
	for ctx.Err() == nil {
		var retry <-chan time.Time
		woken := l.woken
		if message, serial, ok := o.head(l); ok {
			err := l.channel.Send(ctx, message)
			if err != nil && ctx.Err() != nil {
				return
			}
			wait, again := o.settle(l, message, serial, err)
			if !again {
				backoff = firstBackoff
				continue
			}
			// A new message cuts our own backoff short, but not a wait that the service asked for.
			if wait > 0 {
				woken = nil
			}
			retry, backoff = time.After(max(wait, backoff)), min(2*backoff, maxBackoff)
		}
		select {
		case <-ctx.Done():
		case <-woken:
		case <-retry:
		}
	}
}

func (o *Outbox) head(l *line) (Message, uint64, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	select {
	case <-l.woken:
	default:
	}
	if queue := o.state.Queues[l.queue]; len(queue) > 0 {
		return l.next(queue), o.state.Serial, true
	}
	return Message{}, 0, false
}

// settle records an attempt, and says whether to make another and how long the service wants us to wait.
func (o *Outbox) settle(l *line, message Message, serial uint64, err error) (time.Duration, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	defer func() {
		close(o.changed)
		o.changed = make(chan struct{})
	}()
	if l.replaced {
		return 0, false
	}
	name := l.queue
	if err == nil {
		l.failures, l.lastErr, l.tried = 0, "", 0
		o.release(name, message.Key)
	} else if wait, again := o.fail(l, message, serial, err); again {
		return wait, true
	} else {
		refused := slices.DeleteFunc(o.state.Refused[name], func(key string) bool { return key == message.Key || o.state.Open[key].Key == "" })
		if o.state.Refused[name] = refused; message.Action == Trigger {
			o.state.Refused[name] = append(refused, message.Key)
		}
	}
	o.state.Queues[name] = l.without(o.state.Queues[name], message, err == nil)
	o.saveSoon()
	return 0, false
}

func (o *Outbox) fail(l *line, message Message, serial uint64, err error) (wait time.Duration, again bool) {
	failure, ok := errors.AsType[*actions.Failure](err)
	if !ok {
		failure = &actions.Failure{}
	}
	text, e := o.clean(err.Error()), l.efforts[message.Serial]
	if failure.RetryAfter == 0 { // Being asked to wait says nothing of the message.
		e.attempts++
	}
	if l.efforts[message.Serial] = e; e.overtaken {
		again = !failure.Permanent && (e.attempts < giveUp || l.channel.Takes(Repeat))
		if e.attempts == 1 || !again {
			o.log.Error("cannot deliver one message", "channel", l.queue, "summary", message.Summary, "error", text, "retrying", again)
		}
		return failure.RetryAfter, again
	}
	if text != l.lastErr {
		o.log.Error("cannot deliver", "channel", l.queue, "error", text)
	}
	if l.failures, l.lastErr, l.tried = l.failures+1, text, serial; failure.Permanent {
		l.failures += tolerated
	}
	return failure.RetryAfter, !failure.Permanent
}
