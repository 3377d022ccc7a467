package alert

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
	"failover-monitor/internal/remote"
)

// answering returns a webhook that gives one answer to everything, and its count of requests.
func answering(t *testing.T, status int, body string) (Channel, *atomic.Int32) {
	var requests atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		requests.Add(1)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}))
	t.Cleanup(server.Close)
	return Slack("shop", server.URL+hook), &requests
}

func TestAnyCompatibleAnswerIsADelivery(t *testing.T) {
	for body, status := range map[string]int{"ok": 200, `{"success":true}`: 200, "1": 200, "Accepted": 202, "": 204} {
		channel, _ := answering(t, status, body)
		expect.OK(t, channel.Send(t.Context(), Message{Summary: "x"}))
	}
	for _, body := range []string{`{"success":false}`, `{"ok":false,"error":"invalid_auth"}`} {
		channel, _ := answering(t, 200, body)
		expect.Equal(t, remote.Refused(channel.Send(t.Context(), Message{Summary: "x"})), true)
	}
}

func probe(t *testing.T, channel Channel) string {
	proven, unproven, err := channel.(Prober).Probe(t.Context())
	switch {
	case err != nil:
		expect.Lacks(t, err, "secret-part")
		return "dead"
	case proven == "":
		expect.Has(t, unproven, "that the webhook is live")
		return "unproven"
	}
	return proven
}

func TestChannelsAreProbedWithoutAMessage(t *testing.T) {
	s := newServices(t)
	closed := httptest.NewServer(nil)
	closed.Close()
	expect.Equal(t, probe(t, Slack("shop", s.url+hook)), "the webhook is live")
	expect.Equal(t, probe(t, Slack("shop", s.url+hook+"x")), "dead")
	expect.Equal(t, probe(t, Slack("shop", closed.URL+hook)), "dead")
	expect.Equal(t, probe(t, PagerDuty("shop", s.pagerURL, routingKey)), "its server can be reached")
	expect.Equal(t, probe(t, PagerDuty("shop", closed.URL, routingKey)), "dead")
	expect.Equal(t, []int{len(s.slack.Posts()), s.pager.Count("")}, []int{0, 0})

	for status, want := range map[int]string{302: "dead", 403: "dead", 410: "dead", 502: "dead", 400: "unproven", 500: "unproven", 429: "unproven"} {
		channel, _ := answering(t, status, "in its own words")
		expect.Equal(t, probe(t, channel), want)
	}
	revoked, _ := answering(t, 400, "invalid_token")
	expect.Equal(t, probe(t, revoked), "dead")
	channel, requests := answering(t, 200, "")
	expect.Equal(t, []any{probe(t, channel), probe(t, channel), requests.Load()}, []any{"unproven", "unproven", int32(1)})
}

func TestAProbeIsNothingThatARelayCouldPost(t *testing.T) {
	var posts atomic.Int32
	relay := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if body, _ := io.ReadAll(r.Body); json.Valid(body) {
			posts.Add(1)
		} else {
			w.WriteHeader(http.StatusBadRequest)
		}
	}))
	defer relay.Close()
	expect.Equal(t, []any{probe(t, Slack("shop", relay.URL+hook)), posts.Load()}, []any{"unproven", int32(0)})
}

// awaitOpen waits until the open alerts, each as its integration and key, are the given ones.
func (s services) awaitOpen(t *testing.T, want ...string) {
	t.Helper()
	ctx, cancel := patience(t)
	defer cancel()
	var open []string
	for ; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		open = nil
		for _, a := range slices.DeleteFunc(s.pager.Alerts(), func(a standin.Alert) bool { return a.Resolved }) {
			open = append(open, fmt.Sprint(a.Integration, " ", a.Key))
		}
		if slices.Sort(open); slices.Equal(open, want) {
			break
		}
	}
	expect.Equal(t, open, want)
}

func TestOpenPagesFollowAReloadedKey(t *testing.T) {
	s := newServices(t)
	o := s.open(t, routingKey)
	use := func(key string) { o.SetChannels([]Channel{PagerDuty("shop", s.pagerURL, key)}) }
	for _, key := range []string{"a", "b", "c"} {
		o.Raise(Message{Key: key, Summary: key})
	}
	delivered(t, o)

	// A mistyped key silences nothing, and what ends meanwhile is resolved where it is open.
	use(strings.Repeat("x", 32))
	expect.Has(t, o.Flush(t.Context()), "400")
	o.Resolve("a")
	s.awaitOpen(t, "0 shop/b", "0 shop/c")
	use(otherKey)
	s.awaitOpen(t, "1 shop/b", "1 shop/c")
	use(routingKey)
	s.awaitOpen(t, "0 shop/b", "0 shop/c")
	o.SetChannels(nil)
	o.Resolve("b")
	s.awaitOpen(t, "0 shop/c")
}

func TestOpenPagesFollowAKeyThatChangedOverARestart(t *testing.T) {
	s := newServices(t)
	o := s.open(t, routingKey)
	o.Raise(Message{Key: "a", Summary: "a", Cure: "Look."})
	delivered(t, o)
	o.Close()
	for range 2 {
		o = s.open(t, otherKey)
		delivered(t, o)
		o.Close()
	}
	expect.Has(t, s.pager.Alerts()[1], "Integration:1", "Triggers:1", "Look. The channel's key has changed, so resolve this page's earlier copy by hand.")
	expect.Equal(t, len(s.slack.Posts()), 1)
	state, err := breaker.Load[stored](s.store, document)
	expect.OK(t, err)
	expect.Lacks(t, state, routingKey[:8], otherKey[:8], "secret-part")
}
