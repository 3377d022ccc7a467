package alert_test

import (
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/alert/courier"
	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/mailbox"
	"failover-monitor/internal/lab/testcert"
	"failover-monitor/internal/remote"
	"failover-monitor/internal/tlsfiles"
)

// sesame is bcrypt's hash of "open sesame".
const sesame = "$2b$04$JIqCsB6vzXC60aLxVDLVwupYwRTmpadi0zzuzwP6fed68Uv806m/S"

func all(string) bool { return true }

func startAlertmanager(t *testing.T, webConfig string) *lab.Alertmanager {
	server, err := lab.StartAlertmanager(t.TempDir(), webConfig)
	expect.OK(t, err)
	t.Cleanup(server.Close)
	return server
}

func peers(shared alert.Alertmanager, addresses ...string) (channels []alert.Channel) {
	shared.Service, shared.Resend, shared.Expire = "shop", time.Nanosecond, 24*time.Hour
	for _, address := range addresses {
		u, _ := url.Parse(address)
		channels = append(channels, shared.Peer(*u))
	}
	return channels
}

func newStore(t *testing.T) *breaker.Breaker { return breaker.New(breaker.OS{}, "", t.TempDir()) }

func open(t *testing.T, store *breaker.Breaker, channels []alert.Channel) *alert.Outbox {
	o := alert.Open(store, slog.New(slog.DiscardHandler), func(text string) string { return text })
	o.SetChannels(channels)
	t.Cleanup(o.Close)
	return o
}

// fires waits until the server has just the given alerts, each as its page, severity and any team.
func fires(t *testing.T, server *lab.Alertmanager, want ...string) (alerts []lab.Alert) {
	t.Helper()
	expect.OK(t, lab.Await(t.Context(), func() (err error) {
		alerts, err = server.Firing(t.Context())
		var got []string
		for _, a := range alerts {
			got = append(got, strings.TrimSpace(a.Labels["page"]+" "+a.Labels["severity"]+" "+a.Labels["team"]))
		}
		if slices.Sort(got); err == nil && !slices.Equal(got, want) {
			err = fmt.Errorf("firing %q, want %q", got, want)
		}
		return err
	}))
	return alerts
}

func passedOn(t *testing.T, server *lab.Alertmanager, page string, resolved bool) {
	t.Helper()
	expect.OK(t, lab.Until(t.Context(), "a notification about "+page, func() bool {
		return slices.ContainsFunc(server.Received(), func(a lab.Alert) bool { return a.Labels["page"] == page && a.EndsAt.IsZero() != resolved })
	}))
}

var page = alert.Message{Key: "still_streaming", Urgent: true, Summary: "Held.", Cure: "Look.", Runbook: "https://docs.test/holds.md#still_streaming"}

func TestAlertmanager(t *testing.T) {
	first, second := startAlertmanager(t, ""), startAlertmanager(t, "")
	const firing = "still_streaming critical"

	t.Run("a page stands at every peer until it ends, whoever restarts", func(t *testing.T) {
		store, channels := newStore(t), peers(alert.Alertmanager{}, first.URL(), second.URL()+"/api/v2/alerts")
		o := open(t, store, channels)
		o.Raise(page)
		o.Post("only for chat")
		got := fires(t, first, firing)[0]
		expect.Equal(t, got.Labels, map[string]string{
			"alertname": "FailoverStillStreaming", "monitor": "shop", "page": "still_streaming", "runbook": "holds.md#still_streaming", "severity": "critical",
		})
		expect.Equal(t, got.Annotations, map[string]string{"summary": "shop: Held.", "description": "Held.\nLook.", "runbook_url": page.Runbook})
		expect.Equal(t, time.Until(got.EndsAt).Round(time.Hour), 24*time.Hour)
		passedOn(t, first, page.Key, false)
		expect.OK(t, o.Flush(t.Context()))
		o.Close()

		second.Kill()
		expect.OK(t, second.Start())
		fires(t, second)
		o = open(t, store, channels)
		o.Refresh(all)
		expect.Equal(t, fires(t, second, firing)[0].StartsAt, got.StartsAt)
		o.Resolve(page.Key)
		fires(t, first)
		fires(t, second)
		passedOn(t, first, page.Key, true)
	})

	t.Run("a peer that was cut off gets the resolution, and is no failure meanwhile", func(t *testing.T) {
		var refusals atomic.Int32
		var barred atomic.Bool
		target, _ := url.Parse(second.URL())
		proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if barred.Load() {
				refusals.Add(1)
				w.WriteHeader(http.StatusForbidden)
			} else {
				httputil.NewSingleHostReverseProxy(target).ServeHTTP(w, r)
			}
		}))
		defer proxy.Close()
		o := open(t, newStore(t), peers(alert.Alertmanager{}, proxy.URL, first.URL()))
		o.Raise(page)
		expect.OK(t, o.Flush(t.Context()))
		barred.Store(true)
		o.Resolve(page.Key)
		fires(t, first)
		expect.OK(t, lab.Until(t.Context(), "refusals", func() bool { return refusals.Load() > 1 }))
		expect.Equal(t, o.Failing(), map[string]string{"Alertmanager": ""})
		barred.Store(false)
		fires(t, second)
	})

	t.Run("another member resolves what the first raised", func(t *testing.T) {
		channels := peers(alert.Alertmanager{}, first.URL())
		old, next := open(t, newStore(t), channels), open(t, newStore(t), channels)
		old.Raise(page)
		expect.OK(t, old.Flush(t.Context()))
		next.Adopt(old.Handovers(all))
		moved := page
		moved.Edition, moved.Runbook = "2", "/usr/share/holds.md#still_streaming"
		next.Raise(moved)
		expect.OK(t, next.Flush(t.Context()))
		fires(t, first, firing)
		next.Resolve(page.Key)
		fires(t, first)
		old.Refresh(func(string) bool { return false })
		expect.OK(t, old.Flush(t.Context()))
		fires(t, first)
	})

	t.Run("new labels leave no alert behind", func(t *testing.T) {
		o := open(t, newStore(t), peers(alert.Alertmanager{}, first.URL(), second.URL()))
		o.Raise(page)
		expect.OK(t, o.Flush(t.Context()))
		o.SetChannels(peers(alert.Alertmanager{Labels: map[string]string{"team": "db"}}, first.URL()))
		fires(t, first, firing+" db")
		milder := page
		milder.Edition, milder.Urgent = "2", false
		o.Raise(milder)
		fires(t, first, "still_streaming warning db")
		o.Resolve(page.Key)
		fires(t, first)
		fires(t, second)
	})

	t.Run("a monitor whose clock is ahead still resolves", func(t *testing.T) {
		channel, message := peers(alert.Alertmanager{}, first.URL())[0], page
		message.Action, message.At = alert.Trigger, time.Now().Add(-time.Hour)
		expect.OK(t, channel.Send(t.Context(), message))
		message.Action, message.At = alert.Resolve, time.Now().Add(time.Hour)
		expect.OK(t, channel.Send(t.Context(), message))
		fires(t, first)
	})

	t.Run("a test page ends by itself", func(t *testing.T) {
		expect.OK(t, peers(alert.Alertmanager{}, first.URL())[0].Send(t.Context(), alert.Message{Action: alert.Trigger, Key: "test/1", At: time.Now(), Test: true}))
		expect.Equal(t, time.Until(fires(t, first, "test/1 warning")[0].EndsAt) <= 10*time.Minute, true)
	})
}

func probe(t *testing.T, shared alert.Alertmanager, address string) error {
	_, _, err := peers(shared, address)[0].(alert.Prober).Probe(t.Context())
	return err
}

func TestAlertmanagerBehindTLSAndALogin(t *testing.T) {
	cert := testcert.New(t, "alertmanager.test", time.Now().Add(time.Hour))
	server := startAlertmanager(t, fmt.Sprintf("basic_auth_users: {monitor: %q}\n"+
		"tls_server_config: {cert_file: %[2]q, key_file: %q, client_ca_file: %[2]q, client_auth_type: RequireAndVerifyClientCert}\n", sesame, cert.CertFile, cert.KeyFile))
	files, err := tlsfiles.NewClient(cert.CertFile, cert.CertFile, cert.KeyFile)
	expect.OK(t, err)
	transport := files.Transport(remote.Transport())
	expect.OK(t, probe(t, alert.Alertmanager{Username: "monitor", Password: "open sesame", Transport: transport}, "https://"+server.Address))
	expect.OK(t, probe(t, alert.Alertmanager{Transport: transport}, "https://monitor:open%20sesame@"+server.Address))
	expect.Has(t, probe(t, alert.Alertmanager{Username: "monitor", Password: "wrong", Transport: transport}, "https://"+server.Address), "HTTP 401")
}

func TestAProxyBeforeAlertmanager(t *testing.T) {
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path != "/prefix/api/v2/alerts":
			fmt.Fprint(w, "\n<html>Sign in</html>")
		case r.Header.Get("Authorization") != "Bearer token" || r.Header.Get("X-Scope-OrgID") != "shop":
			http.Error(w, r.Header.Get("Authorization"), http.StatusUnauthorized)
		}
	}))
	defer proxy.Close()
	tenant := alert.Alertmanager{Token: "token", Headers: map[string]string{"x-scope-orgid": "shop"}}
	expect.OK(t, probe(t, tenant, proxy.URL+"/prefix/"))
	expect.Has(t, probe(t, tenant, proxy.URL), "a web page")
	expect.Has(t, probe(t, alert.Alertmanager{Username: "monitor", Password: "hunter2"}, proxy.URL+"/prefix"), "HTTP 401 Basic [secret]")
}

func TestMailWaitsOnDiskAndEachURLIsRetriedAlone(t *testing.T) {
	ready, busy := mailbox.Start(t, mailbox.Options{}), mailbox.Start(t, mailbox.Options{})
	var couriers []*courier.Courier
	for _, address := range []string{ready.Address, busy.Address} {
		parsed, err := courier.Parse("smtp://" + address + "/?from=monitor@example.com&to=ops@example.com")
		expect.OK(t, err)
		couriers = append(couriers, parsed...)
	}
	busy.Busy.Store(true)
	store := newStore(t)
	o := open(t, store, alert.Notify("shop", couriers))
	o.Raise(page)
	expect.Has(t, o.Flush(t.Context()), "mail-2: the sender: 451")
	o.Close()

	busy.Busy.Store(false)
	o = open(t, store, alert.Notify("shop", couriers))
	o.Remind(time.Nanosecond, all)
	o.Refresh(all)
	o.Resolve(page.Key)
	expect.OK(t, o.Flush(t.Context()))
	expect.Equal(t, busy.Mails(), ready.Mails())
	expect.Equal(t, len(ready.Mails()), 2)
	expect.Has(t, ready.Mails()[0], "Subject:[critical] shop: Held.", "Body:shop: Held.\nWhat to do: Look.\nRunbook: "+page.Runbook)
	expect.Equal(t, ready.Mails()[1].Body, "shop: Resolved: Held.\n")
}
