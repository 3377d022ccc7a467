package alert

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/lab/expect"
)

// picky is a channel that fails whatever it is told to.
type picky struct {
	pager bool
	mu    sync.Mutex
	fails func(Message) bool
	tries int
	got   []string
}

func (*picky) Name() string               { return "picky" }
func (p *picky) Takes(action Action) bool { return action != Repeat || p.pager }

func (p *picky) Send(_ context.Context, m Message) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.tries++; p.fails != nil && p.fails(m) {
		return errors.New("HTTP 500")
	}
	p.got = append(p.got, string(m.Action)+" "+m.Summary)
	return nil
}

func (p *picky) fail(match func(Message) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.fails = match
}

func (p *picky) after(wait time.Duration) (got []string, tries int) {
	time.Sleep(wait)
	synctest.Wait()
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.got), p.tries
}

func (p *picky) has(t *testing.T, wait time.Duration, want ...string) {
	t.Helper()
	got, _ := p.after(wait)
	expect.Equal(t, got, want)
}

func withChannel(t *testing.T, p *picky, test func(*testing.T, *Outbox)) {
	synctest.Test(t, func(t *testing.T) {
		o := Open(breaker.New(breaker.OS{}, "", t.TempDir()), slog.New(slog.DiscardHandler), func(text string) string { return text })
		defer o.Close()
		o.SetChannels([]Channel{p})
		test(t, o)
	})
}

func TestAMessageThatCannotBeDeliveredHoldsUpNoOther(t *testing.T) {
	p := &picky{fails: func(m Message) bool { return m.Summary == "poison" }}
	withChannel(t, p, func(t *testing.T, o *Outbox) {
		o.Post("poison")
		o.Raise(Message{Key: "a", Summary: "a"})
		o.Post("b")
		p.has(t, 5*time.Second, "trigger a", "post b")
		o.Post("c")
		expect.OK(t, o.Flush(t.Context()))
		p.has(t, 0, "trigger a", "post b", "post c")

		// The channel is sound, so it does not count as failing. In the end it is no longer asked.
		p.after(time.Minute)
		expect.Equal(t, o.Failing(), map[string]string{"picky": ""})
		_, tries := p.after(time.Hour)
		expect.Equal(t, tries, 3+tolerated+1+giveUp)
	})
}

func TestAPagerIsOfferedAPageUntilItIsOver(t *testing.T) {
	p := &picky{pager: true, fails: func(m Message) bool { return m.Action == Trigger && m.Key != "c" }}
	withChannel(t, p, func(t *testing.T, o *Outbox) {
		for _, key := range []string{"a", "b", "c"} {
			o.Raise(Message{Key: key, Summary: key})
		}
		p.has(t, time.Hour, "trigger c")
		o.Resolve("a")
		p.has(t, 0, "trigger c", "resolve a")
		p.fail(nil)
		p.has(t, time.Hour, "trigger c", "resolve a", "trigger b")
	})
}

func TestAfterAnOutageEachPageEndsAsItStands(t *testing.T) {
	for outage := time.Second; outage < 10*time.Minute; outage += 29 * time.Second {
		p := &picky{pager: true}
		withChannel(t, p, func(t *testing.T, o *Outbox) {
			o.Raise(Message{Key: "back", Summary: "back"})
			p.has(t, 0, "trigger back")
			p.fail(func(Message) bool { return true })
			o.Resolve("back")
			o.Raise(Message{Key: "over", Summary: "over"})
			o.Resolve("over")
			o.Raise(Message{Key: "back", Summary: "back"})
			o.Post("news")
			p.after(outage)
			p.fail(nil)
			got, _ := p.after(time.Minute)
			at := func(text string) int { return slices.Index(got[1:], text) }
			if at("resolve back") < 0 || at("trigger back") < at("resolve back") || at("resolve over") <= at("trigger over") || at("post news") < 0 {
				t.Fatalf("after %s: %q", outage, got)
			}
		})
	}
}

func TestOnlyAPagerGetsRepeatsAndNewEditions(t *testing.T) {
	for pager, want := range map[bool][]string{
		true:  {"trigger begun", "trigger other", "trigger begun", "trigger ended", "trigger ended"},
		false: {"trigger begun", "trigger other"},
	} {
		p := &picky{pager: pager}
		withChannel(t, p, func(t *testing.T, o *Outbox) {
			pass := func(minutes int) {
				for range minutes {
					p.after(time.Minute)
					o.Remind(10*time.Minute, func(key string) bool { return key == "run" })
				}
			}
			o.Raise(Message{Key: "run", Summary: "begun"})
			o.Raise(Message{Key: "other", Summary: "other"})
			pass(19)
			o.Raise(Message{Key: "run", Summary: "ended", Edition: "complete"})
			o.Raise(Message{Key: "run", Summary: "ended", Edition: "complete"})
			pass(19)
			p.has(t, 0, want...)
		})
	}
}
