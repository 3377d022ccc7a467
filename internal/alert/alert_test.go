package alert

import (
	"context"
	"log/slog"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

const (
	routingKey = "0123456789abcdef0123456789abcdef"
	otherKey   = "fedcba9876543210fedcba9876543210"
	hook       = "/services/T/B/secret-part"
)

type services struct {
	pager         *standin.PagerDuty
	slack         *standin.Slack
	pagerURL, url string
	store         *breaker.Breaker
}

func newServices(t *testing.T) services {
	s := services{pager: standin.NewPagerDuty(routingKey, otherKey), slack: standin.NewSlack(hook), store: breaker.New(breaker.OS{}, "", t.TempDir())}
	pager, slack := httptest.NewServer(s.pager), httptest.NewServer(s.slack)
	t.Cleanup(pager.Close)
	t.Cleanup(slack.Close)
	s.pagerURL, s.url = pager.URL, slack.URL
	return s
}

func (s services) open(t *testing.T, key string) *Outbox {
	o := Open(s.store, slog.New(slog.DiscardHandler), func(text string) string { return text })
	o.SetChannels([]Channel{PagerDuty("shop", s.pagerURL, key), Slack("shop", s.url+hook)})
	t.Cleanup(o.Close)
	return o
}

func patience(t *testing.T) (context.Context, context.CancelFunc) {
	return context.WithTimeout(t.Context(), time.Minute)
}

func delivered(t *testing.T, o *Outbox) {
	t.Helper()
	ctx, cancel := patience(t)
	defer cancel()
	for err := o.Flush(ctx); err != nil; err = o.Flush(ctx) {
		if time.Sleep(10 * time.Millisecond); ctx.Err() != nil {
			t.Fatal(err)
		}
	}
}

func TestAPageIsSentOnceAndResolvedAcrossRestarts(t *testing.T) {
	s := newServices(t)
	page := Message{Key: "blind", Urgent: true, Summary: `<!here> & "x" ` + strings.Repeat("é", 900), Cure: "look", Runbook: "https://docs.test/holds.md"}
	for range 2 {
		o := s.open(t, routingKey)
		o.Raise(page)
		o.Raise(page)
		o.Resolve("never raised")
		delivered(t, o)
		o.Close()
	}
	o := s.open(t, routingKey)
	o.Resolve("blind")
	o.Post("only for chat")
	delivered(t, o)

	alerts := s.pager.Alerts()
	expect.Equal(t, s.pager.Count("POST"), 2)
	expect.Has(t, alerts, "Key:shop/blind", "Severity:critical", "Triggers:1", "Resolved:true", "what_to_do:look", "runbook:https://docs.test/holds.md")
	posts := s.slack.Posts()
	expect.Equal(t, len(posts), 3)
	expect.Has(t, posts[0], `shop: &lt;!here&gt; &amp; "x"`, "Runbook: https://docs.test/holds.md")
}

func TestARestartDoesNotHurryARepeat(t *testing.T) {
	s := newServices(t)
	o := s.open(t, routingKey)
	o.Adopt([]Handover{{Message{Action: Trigger, Key: "k", Summary: "wake up", At: time.Now().Add(-2 * time.Hour)}, true}})
	for _, every := range []time.Duration{0, time.Hour, time.Hour} {
		o.Remind(every, func(string) bool { return true })
		o.Post("so that the outbox is stored")
		delivered(t, o)
		expect.Equal(t, s.pager.Count("POST"), int(every/time.Hour))
		o.Close()
		o = s.open(t, routingKey)
	}
	expect.Has(t, s.pager.Alerts(), "wake up")
}

func TestEveryFaultEndsInOneAlert(t *testing.T) {
	for _, fault := range []standin.Fault{standin.Drop, standin.Fail, standin.RateLimit, standin.Lie, standin.LoseReply, standin.Hang} {
		t.Run(string(fault), func(t *testing.T) {
			t.Parallel()
			s := newServices(t)
			s.pager.Inject(fault, "POST", 1)
			if fault != standin.Lie { // That is how a compatible server says that it has posted.
				s.slack.Inject(fault, "POST", 1)
			}
			o := s.open(t, routingKey)
			o.Raise(Message{Key: "k", Summary: "first"})
			o.Post("second")
			delivered(t, o)
			expect.Equal(t, len(s.pager.Alerts()), 1)
			posts := s.slack.Posts()
			expect.Equal(t, posts[len(posts)-2:], []string{"shop: first", "shop: second"})
		})
	}
}

func TestUndeliveredPagesAreRetriedFromDisk(t *testing.T) {
	s := newServices(t)
	s.pager.Inject(standin.Hang, "POST", -1)
	o := s.open(t, routingKey)
	o.Raise(Message{Key: "k", Summary: "wake up"})
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	expect.Has(t, o.Flush(ctx), "PagerDuty: no answer")
	o.Close()

	s.pager.Heal()
	delivered(t, s.open(t, routingKey))
	expect.Has(t, s.pager.Alerts(), "wake up")
}

func TestARefusedPageWaitsForANewKey(t *testing.T) {
	s := newServices(t)
	o := s.open(t, strings.Repeat("x", 32))
	o.Raise(Message{Key: "k", Summary: "wake up"})
	expect.Has(t, o.Flush(t.Context()), "PagerDuty", "400")
	expect.Has(t, o.Failing()["PagerDuty"], "400")
	expect.Equal(t, o.Failing()["Slack"], "")
	o.Close()
	expect.Equal(t, s.pager.Count("POST"), 1)

	delivered(t, s.open(t, routingKey))
	expect.Has(t, s.pager.Alerts(), "wake up")
	expect.Equal(t, len(s.slack.Posts()), 1)
}

func TestSlackErrorsDoNotShowTheWebhook(t *testing.T) {
	err := Slack("shop", "http://127.0.0.1:1"+hook).Send(t.Context(), Message{Summary: "x"})
	expect.Has(t, err, "refused")
	expect.Lacks(t, err, "secret-part")
}

func TestChatHearsResolvedOnlyWhenTheTroubleIsOver(t *testing.T) {
	s := newServices(t)
	o := s.open(t, routingKey)
	channels := []Channel{PagerDuty("shop", s.pagerURL, routingKey), Slack("shop", s.url+hook)}
	Origin{Host: "ams-1", Dashboard: "https://m.test/"}.Sign(channels)
	o.SetChannels(channels)
	follow := func(fate Fate, keys ...string) {
		var pages []Message
		for _, key := range keys {
			pages = append(pages, Message{Key: key, Headline: key + " failed. Look.", Summary: "Why.", Cure: "Mend it.", Runbook: "https://m.test/runbooks/holds"})
		}
		o.Follow(pages, func(Message) Fate { return fate })
		delivered(t, o)
	}
	follow(Over, "a")
	follow(Replaced, "b")
	follow(Unsettled)
	expect.Lacks(t, s.pager.Alerts(), "Resolved:false")
	follow(Unsettled, "b") // It comes back, and so has nothing left to tell.
	follow(Over, "b")
	follow(Unsettled)
	expect.Lacks(t, s.slack.Posts(), "Resolved")
	follow(Over)
	follow(Over)

	const origin = "\nDashboard: https://m.test/\nMonitor: ams-1"
	page := func(key string) string {
		return "shop: " + key + " failed. Look.\nWhy.\nWhat to do: Mend it.\nRunbook: https://m.test/runbooks/holds" + origin
	}
	expect.Equal(t, s.slack.Posts(), []string{page("a"), page("b"), page("b"), "shop: Resolved: b failed." + origin})
	expect.Has(t, s.pager.Alerts()[0], "Summary:shop: a failed. Look. Severity", "evidence:Why.", "monitor_host:ams-1", "dashboard:https://m.test/")
	expect.Equal(t, s.pager.Count("POST"), 6)
}
