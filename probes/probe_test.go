package probes

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/testcert"
)

const generous = 30 * time.Second

func build(t *testing.T, spec Spec) *Probe {
	t.Helper()
	p, err := New(spec)
	expect.OK(t, err)
	return p
}

func look(t *testing.T, p *Probe, limit time.Duration) string {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	defer cancel()
	r := p.Check(ctx)
	return fmt.Sprintf("%s answered=%t %s", r.State, r.Answered, r.Cause)
}

func TestHTTP(t *testing.T) {
	mux := http.NewServeMux()
	mux.HandleFunc("/ok", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, `{"status":"green"}`) })
	mux.HandleFunc("/sick", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(503) })
	mux.Handle("/moved", http.RedirectHandler("/ok", http.StatusFound))
	mux.HandleFunc("/hints", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(103); w.WriteHeader(204) })
	mux.HandleFunc("/drop", func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	mux.HandleFunc("/hang", func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	mux.HandleFunc("/half", func(w http.ResponseWriter, r *http.Request) { w.(http.Flusher).Flush(); <-r.Context().Done() })
	mux.HandleFunc("/huge", func(w http.ResponseWriter, r *http.Request) {
		_, _ = w.Write(make([]byte, 4*maxBody))
		<-r.Context().Done()
	})
	mux.HandleFunc("/echo", func(w http.ResponseWriter, r *http.Request) {
		user, password, _ := r.BasicAuth()
		fmt.Fprintln(w, r.Host, r.Header.Get("X-Key"), user, password)
	})
	server := httptest.NewServer(mux)
	defer server.Close()
	t.Setenv("HTTP_PROXY", "http://127.0.0.1:1")

	for _, c := range []struct {
		spec  Spec
		limit time.Duration
		want  string
	}{
		{Spec{URL: "/ok"}, generous, "up answered=true "},
		{Spec{URL: "/hints"}, generous, "up answered=true "},
		{Spec{URL: "/huge"}, generous, "up answered=true "},
		{Spec{URL: "/sick"}, generous, "down answered=true HTTP 503"},
		{Spec{URL: "/moved"}, generous, "down answered=true HTTP 302"},
		{Spec{URL: "/moved", Statuses: []int{302}}, generous, "up answered=true "},
		{Spec{URL: "/ok", Statuses: []int{204}}, generous, "down answered=true HTTP 200"},
		{Spec{URL: "/ok", BodyMatch: "gre+n"}, generous, "up answered=true "},
		{Spec{URL: "/ok", BodyMatch: "red"}, generous, "down answered=true the body does not match body_match"},
		{Spec{URL: "/echo", Headers: map[string]string{"x-key": "k"}, BodyMatch: "^api.test k u p"}, generous, "up answered=true "},
		{Spec{URL: "/echo", Headers: map[string]string{"Host": "other.test"}, BodyMatch: "^other.test"}, generous, "up answered=true "},
		{Spec{URL: "/drop"}, generous, "down answered=false connection closed"},
		{Spec{URL: "/hang"}, 50 * time.Millisecond, "down answered=false timed out"},
		{Spec{URL: "/half"}, time.Second, "down answered=true timed out"},
	} {
		t.Run(c.spec.URL, func(t *testing.T) {
			c.spec.URL, c.spec.Connect = "http://u:p@api.test"+c.spec.URL, server.Listener.Addr().String()
			expect.Equal(t, look(t, build(t, c.spec), c.limit), c.want)
		})
	}
}

func TestBeingTurnedAwayIsUnknownUnlessItIsMeantToCount(t *testing.T) {
	for _, status := range turnedAway {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) }))
		defer server.Close()
		expect.Has(t, look(t, build(t, Spec{URL: server.URL}), generous), "unknown answered=true")
		expect.Has(t, look(t, build(t, Spec{URL: server.URL, Statuses: []int{status}}), generous), "up answered=true")
		expect.Has(t, look(t, build(t, Spec{URL: server.URL, DownStatuses: []int{status}}), generous), "down answered=true")
	}
	_, err := New(Spec{URL: "http://127.0.0.1:1", DownStatuses: []int{503}})
	expect.Has(t, err, "use 401, 403 or 429")
}

func TestEachCheckHasItsOwnConnection(t *testing.T) {
	var connections atomic.Int32
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			connections.Add(1)
		}
	}
	server.Start()
	web, tcp := build(t, Spec{URL: server.URL}), build(t, Spec{URL: "tcp://" + server.Listener.Addr().String()})
	for range 3 {
		look(t, web, generous)
	}
	expect.Equal(t, connections.Load(), 3)
	expect.Equal(t, look(t, tcp, generous), "up answered=true ")
	server.Close()
	expect.Equal(t, look(t, tcp, generous), "down answered=false connection refused")
}

func TestCertificateFaultsAreUnknown(t *testing.T) {
	soon, later := time.Now().Add(time.Hour).Truncate(time.Second), time.Now().Add(9*time.Hour)
	good, expired, client := testcert.New(t, "api.test", later), testcert.New(t, "api.test", time.Now().Add(-time.Hour)), testcert.New(t, "monitor", soon)
	serve := func(config *tls.Config) string {
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
		server.TLS, server.Config.ErrorLog = config, log.New(io.Discard, "", 0)
		server.StartTLS()
		t.Cleanup(server.Close)
		return server.Listener.Addr().String()
	}
	plain, old := serve(&tls.Config{Certificates: []tls.Certificate{good.Pair}}), serve(&tls.Config{Certificates: []tls.Certificate{expired.Pair}})
	mutual := serve(&tls.Config{Certificates: []tls.Certificate{good.Pair}, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: client.Pool})

	for want, spec := range map[string]Spec{
		"unknown authority":    {URL: "https://api.test", Connect: plain},
		"not other.test":       {URL: "https://other.test", Connect: plain, CAFile: good.CertFile},
		"expired":              {URL: "https://api.test", Connect: old, CAFile: expired.CertFile},
		"certificate required": {URL: "https://api.test", Connect: mutual, CAFile: good.CertFile},
	} {
		expect.Has(t, look(t, build(t, spec), generous), "unknown answered=true", want)
	}
	result := build(t, Spec{URL: "https://api.test", Connect: mutual, CAFile: good.CertFile, CertFile: client.CertFile, KeyFile: client.KeyFile}).Check(t.Context())
	expect.Equal(t, result.State, Up)
	expect.Equal(t, result.CertExpiry.Unix(), soon.Unix())
}

func TestResolverFailureUsesTheLastGoodAddress(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer server.Close()
	_, port, _ := net.SplitHostPort(server.Listener.Addr().String())
	p := build(t, Spec{URL: "http://api.test:" + port})
	broken := func(context.Context, string) ([]string, error) { return nil, errors.New("no such host") }

	p.dialer.lookup = broken
	expect.Equal(t, look(t, p, generous), "unknown answered=false cannot resolve api.test: no such host")
	// Nothing listens on the first address.
	p.dialer.lookup = func(context.Context, string) ([]string, error) { return []string{"127.0.0.2", "127.0.0.1"}, nil }
	expect.Equal(t, look(t, p, generous), "up answered=true ")
	p.dialer.lookup = func(ctx context.Context, _ string) ([]string, error) { <-ctx.Done(); return nil, ctx.Err() }
	expect.Equal(t, look(t, p, 2*time.Second), "up answered=true ")
	p.dialer.lookup = broken
	server.Close()
	expect.Equal(t, look(t, p, generous), "down answered=false connection refused")
}

func TestOurOwnFaultsAreUnknown(t *testing.T) {
	for errno, want := range map[syscall.Errno]State{
		syscall.EMFILE: Unknown, syscall.EADDRNOTAVAIL: Unknown, syscall.EPERM: Unknown,
		syscall.ECONNREFUSED: Down, syscall.EHOSTUNREACH: Down, syscall.ECONNRESET: Down,
	} {
		expect.Equal(t, failure(t.Context(), &net.OpError{Op: "dial", Err: os.NewSyscallError("socket", errno)}).State, want)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	expect.Equal(t, build(t, Spec{URL: "tcp://127.0.0.1:1"}).Check(ctx).State, Unknown)
}

func TestBadSpecs(t *testing.T) {
	for want, spec := range map[string]Spec{
		"not a URL":                {URL: "api.test/health"},
		`the scheme "ftp"`:         {URL: "ftp://api.test"},
		"needs a port":             {URL: "tcp://db.test"},
		"not a host or host:port":  {URL: "http://api.test", Connect: "http://192.0.2.1"},
		"need an http or https":    {URL: "tcp://db.test:1", BodyMatch: "x"},
		"need an https URL":        {URL: "http://api.test", CAFile: "ca.pem"},
		"not a regular expression": {URL: "http://api.test", BodyMatch: "("},
		"statuses holds 42":        {URL: "http://api.test", Statuses: []int{42}},
		"HTTP forbids":             {URL: "http://api.test", Headers: map[string]string{"X": "a\r\nb"}},
		"cannot read ca_file":      {URL: "https://api.test", CAFile: "absent.pem"},
		"go together":              {URL: "https://api.test", CertFile: "cert.pem"},
	} {
		_, err := New(spec)
		expect.Has(t, err, want)
	}
}
