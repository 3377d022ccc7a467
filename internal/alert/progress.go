package alert

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Failing maps each channel's name to its last error, or to "" if it is not failing. Peers count as one, which fails when all do.
func (o *Outbox) Failing() map[string]string {
	o.mu.Lock()
	defer o.mu.Unlock()
	failing := map[string]string{}
	for _, l := range o.lines {
		name := Group(l.channel)
		if l.failures <= tolerated {
			failing[name] = ""
		} else if _, seen := failing[name]; !seen {
			failing[name] = l.lastErr
		}
	}
	return failing
}

// CanPage is false when every channel is failing.
func (o *Outbox) CanPage() bool {
	failing := o.Failing()
	return len(failing) == 0 || slices.Contains(slices.Collect(maps.Values(failing)), "")
}

// Flush waits until each channel has delivered all that is queued or has failed an
// attempt since the last message was. It returns an error for each that has not delivered.
func (o *Outbox) Flush(ctx context.Context) error {
	return o.flush(ctx, func(Channel) bool { return true })
}

// Unawaited names the channels that Hurry did not wait for, when all the others have delivered.
type Unawaited []string

func (u Unawaited) Error() string { return "queued for " + strings.Join(u, " and ") }

// Hurry is Flush for a run, which must not wait for Alertmanager or a notification service.
func (o *Outbox) Hurry(ctx context.Context) error {
	var others Unawaited
	err := o.flush(ctx, func(channel Channel) bool {
		_, skip := channel.(unawaited)
		if skip && !slices.Contains(others, channel.Name()) {
			others = append(others, channel.Name())
		}
		return !skip
	})
	if err == nil && len(others) > 0 {
		return others
	}
	return err
}

func (o *Outbox) flush(ctx context.Context, awaited func(Channel) bool) error {
	for {
		o.mu.Lock()
		var errs []error
		busy := false
		for _, l := range o.lines {
			queue := l.waiting(o.state.Queues[l.queue])
			switch {
			case !awaited(l.channel):
			case len(queue) > 0 && l.tried < queue[len(queue)-1].Serial:
				busy = true
				errs = append(errs, fmt.Errorf("%s: %s", l.channel.Name(), cmp.Or(l.lastErr, "no answer")))
			case len(queue) > 0 || l.tried >= o.state.Serial && l.lastErr != "":
				errs = append(errs, fmt.Errorf("%s: %s", l.channel.Name(), l.lastErr))
			}
		}
		changed := o.changed
		o.mu.Unlock()
		if !busy {
			return errors.Join(errs...)
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return errors.Join(errs...)
		}
	}
}
