package alert

import (
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/lab/expect"
)

// pickyPeer has the traits of an Alertmanager.
type pickyPeer struct {
	picky
	name string
}

func (p *pickyPeer) Name() string              { return p.name }
func (*pickyPeer) Group() string               { return "peers" }
func (*pickyPeer) refreshEvery() time.Duration { return time.Minute }
func (*pickyPeer) unawaited()                  {}

func always[T any](T) bool { return true }

func withPeers(t *testing.T, test func(t *testing.T, o *Outbox, a, b *pickyPeer)) {
	synctest.Test(t, func(t *testing.T) {
		a, b := &pickyPeer{picky{pager: true}, "a"}, &pickyPeer{picky{pager: true}, "b"}
		o := Open(breaker.New(breaker.OS{}, "", t.TempDir()), slog.New(slog.DiscardHandler), func(text string) string { return text })
		defer o.Close()
		o.SetChannels([]Channel{a, b})
		test(t, o, a, b)
	})
}

func TestAPageIsRefreshedWhileItStandsAndItsEndForAWhile(t *testing.T) {
	withPeers(t, func(t *testing.T, o *Outbox, a, _ *pickyPeer) {
		turns := func(n int) {
			for range n {
				time.Sleep(20 * time.Second)
				o.Refresh(always)
			}
		}
		o.Raise(Message{Key: "k", Summary: "1"})
		turns(6)
		o.Resolve("k")
		turns(3)
		o.Raise(Message{Key: "k", Summary: "2"})
		turns(3)
		a.has(t, 0, "trigger 1", "trigger 1", "trigger 1", "resolve 1", "resolve 1", "trigger 2", "trigger 2")
		o.Resolve("k")
		turns(60)
		got, _ := a.after(0)
		expect.Equal(t, len(got), 7+1+5)
	})
}

func TestPeersFailOnlyTogether(t *testing.T) {
	withPeers(t, func(t *testing.T, o *Outbox, a, b *pickyPeer) {
		for i, peers := range [][]*pickyPeer{{a}, {b}, {a, b}} {
			a.fail(nil)
			b.fail(nil)
			for _, peer := range peers {
				peer.fail(always)
			}
			o.Raise(Message{Key: "k", Edition: string(rune('a' + i))})
			a.after(time.Minute)
			expect.Equal(t, o.CanPage(), len(peers) == 1)
		}
		expect.Equal(t, o.Failing(), map[string]string{"peers": "HTTP 500"})
	})
}

func TestAPeerThatIsListedAgainIsNotSentAPageThatHasEnded(t *testing.T) {
	withPeers(t, func(t *testing.T, o *Outbox, a, b *pickyPeer) {
		b.fail(always)
		o.Raise(Message{Key: "k", Summary: "over"})
		o.Close()
		o = Open(o.store, o.log, o.clean)
		defer o.Close()
		o.SetChannels([]Channel{a})
		o.Resolve("k")
		b.fail(nil)
		o.SetChannels([]Channel{a, b})
		b.has(t, time.Minute)
	})
}

func TestARunDoesNotWaitForAHungPeer(t *testing.T) {
	withPeers(t, func(t *testing.T, o *Outbox, a, _ *pickyPeer) {
		pager, began := &picky{}, time.Now()
		a.fail(func(Message) bool { time.Sleep(time.Hour); return false })
		o.SetChannels([]Channel{a, pager})
		o.Raise(Message{Key: "k", Summary: "begun"})
		expect.Equal[error](t, o.Hurry(t.Context()), Unawaited{"a"})
		expect.Equal(t, time.Since(began), 0)
		pager.has(t, 0, "trigger begun")
	})
}

func TestAlertNames(t *testing.T) {
	for key, name := range map[string]string{
		"two_writable": "FailoverTwoWritable", "member/ams/not_ready/postgres/x": "FailoverNotReady",
		"run/20260101-1": "FailoverRun", "run/20260101-1/step/cloudflare-lb": "FailoverRunStep",
	} {
		expect.Equal(t, alertName(key), name)
	}
}
