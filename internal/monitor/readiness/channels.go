package readiness

import (
	"context"
	"fmt"
	"time"

	"failover-monitor/internal/alert"
	"failover-monitor/internal/remote"
)

// channels tries each as far as that can be done without a message.
func (b Bench) channels(ctx context.Context) (r Readiness) {
	all := b.Estate.Channels
	if len(all) == 0 {
		r.Add(Warn, "channels", "no channel is configured, so pages go only to the log", "Set pagerduty.routing_key or slack.webhook.")
	}
	found := make([]Readiness, len(all))
	_ = remote.Each(all, func(i int, channel alert.Channel) (err error) {
		name, proven, unproven := channel.Name(), "", "that a page reaches somebody"
		if prober, ok := channel.(alert.Prober); ok {
			proven, unproven, err = prober.Probe(ctx)
		}
		if err != nil {
			found[i].Add(Fail, name, b.Clean("it would not take a message: "+err.Error()), "Check its URL, and that this machine can reach it.")
			return err
		}
		if proven != "" {
			found[i].Add(Pass, name, proven, "")
		}
		found[i].Unproven = []Gap{{name, unproven + "; failover-monitor check --test-page sends one"}}
		return nil
	})
	r.merge(found...)
	return r
}

// TestPage sends a page on each channel, without the outbox. A person resolves it:
// resolving it at once could cancel the very notification that is being tested.
func (r *Readiness) TestPage(ctx context.Context, channels []alert.Channel, by string, clean func(string) string) {
	if len(channels) == 0 {
		r.Add(Fail, "test page", "no channel is configured", "Set pagerduty.routing_key or slack.webhook.")
	}
	page := alert.Message{
		Action: alert.Trigger, Key: fmt.Sprintf("test/%d", time.Now().Unix()), At: time.Now(), Urgent: true,
		Summary: fmt.Sprintf("Test page from %s. Nothing is wrong; resolve it once it has reached you.", by),
	}
	for _, channel := range channels {
		if err := channel.Send(ctx, page); err != nil {
			r.Add(Fail, "test page", clean(channel.Name()+": "+err.Error()), "Check its key or URL.")
		} else {
			r.Add(Pass, "test page", channel.Name()+" accepted it; confirm that it reached a person", "")
		}
	}
}
