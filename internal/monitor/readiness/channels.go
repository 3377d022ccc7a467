package readiness

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"failover-monitor/internal/alert"
	"failover-monitor/internal/remote"
)

const noChannel = "Add [pagerduty], [alertmanager], [slack] or [notify]."

// channels tries each as far as that can be done without a message.
func (b Bench) channels(ctx context.Context) (r Readiness) {
	all := b.Estate.Channels
	if len(all) == 0 {
		r.Add(Warn, "channels", "no channel is configured, so pages go only to the log", noChannel)
	}
	proven, unproven := make([]string, len(all)), make([]string, len(all))
	trials := try(all, func(i int, channel alert.Channel) (err error) {
		unproven[i] = "that a page reaches somebody"
		if prober, ok := channel.(alert.Prober); ok {
			proven[i], unproven[i], err = prober.Probe(ctx)
		}
		return err
	})
	for i, t := range trials {
		name, which := alert.Group(all[i]), ""
		if peer, ok := strings.CutPrefix(all[i].Name(), name+" "); ok {
			which = peer + ": "
		}
		if t.err != nil {
			r.Add(t.level, name, b.Clean(which+"it would not take a message: "+t.err.Error()), "Check its URL, and that this machine can reach it.")
			continue
		}
		if proven[i] != "" {
			r.Add(Pass, name, which+proven[i], "")
		}
		if gap := (Gap{name, unproven[i] + "; failover-monitor check --test-page sends one"}); !slices.Contains(r.Unproven, gap) {
			r.Unproven = append(r.Unproven, gap)
		}
	}
	return r
}

// trial is how a channel did. The level of its error is only a warning if one of its peers did well.
type trial struct {
	err   error
	level Level
}

// try tries all the channels at once.
func try(channels []alert.Channel, attempt func(int, alert.Channel) error) []trial {
	trials := make([]trial, len(channels))
	_ = remote.Each(channels, func(i int, channel alert.Channel) error {
		trials[i] = trial{attempt(i, channel), Fail}
		return nil
	})
	for i := range trials {
		for j, other := range trials {
			if other.err == nil && alert.Group(channels[i]) == alert.Group(channels[j]) {
				trials[i].level = Warn
			}
		}
	}
	return trials
}

// TestPage sends a page on each channel, without the outbox. A person resolves it:
// resolving it at once could cancel the very notification that is being tested.
func (r *Readiness) TestPage(ctx context.Context, channels []alert.Channel, by string, clean func(string) string) {
	if len(channels) == 0 {
		r.Add(Fail, "test page", "no channel is configured", noChannel)
	}
	page := alert.Message{
		Action: alert.Trigger, Key: fmt.Sprintf("test/%d", time.Now().Unix()), At: time.Now(), Urgent: true, Test: true,
		Headline: "Test page: nothing is wrong. Resolve it once it has reached you.", Summary: fmt.Sprintf("Test page from %s.", by),
	}
	for i, t := range try(channels, func(_ int, channel alert.Channel) error { return channel.Send(ctx, page) }) {
		if name := channels[i].Name(); t.err != nil {
			r.Add(t.level, "test page", clean(name+": "+t.err.Error()), "Check its key or URL.")
		} else {
			r.Add(Pass, "test page", name+" accepted it; confirm that it reached a person", "")
		}
	}
}
