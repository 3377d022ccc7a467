package tlsfiles_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"
	"time"

	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/testcert"
	"failover-monitor/internal/tlsfiles"
)

func cert(t *testing.T, name string) testcert.Cert {
	return testcert.New(t, name, time.Now().Add(time.Hour))
}

func TestBothEndsFollowARenewal(t *testing.T) {
	// Each end's certificate file is the other's authority.
	ours, theirs := cert(t, "client-1"), cert(t, "server-1")
	config, err := tlsfiles.Server(theirs.CertFile, theirs.KeyFile, ours.CertFile)
	expect.OK(t, err)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.TLS.PeerCertificates[0].Subject.CommonName)
	}))
	server.Listener, server.Config.ErrorLog = tls.NewListener(server.Listener, config), log.New(io.Discard, "", 0)
	server.Start()
	defer server.Close()
	client := func(ca string, own testcert.Cert) func() string {
		files, err := tlsfiles.NewClient(ca, own.CertFile, own.KeyFile)
		expect.OK(t, err)
		c := &http.Client{Transport: files.Transport(&http.Transport{})}
		return func() string {
			response, err := c.Get("https://" + server.Listener.Addr().String())
			if err != nil {
				return "refused: " + err.Error()
			}
			defer response.Body.Close()
			body, _ := io.ReadAll(response.Body)
			return string(body) + " to " + response.TLS.PeerCertificates[0].Subject.CommonName
		}
	}
	call := client(theirs.CertFile, ours)
	expect.Equal(t, call(), "client-1 to server-1")
	theirs.Renew(t, cert(t, "server-2"))
	expect.Equal(t, call(), "client-1 to server-2")
	ours.Renew(t, cert(t, "client-2"))
	expect.Equal(t, call(), "client-2 to server-2")

	expect.Has(t, client(theirs.CertFile, cert(t, "stranger"))(), "refused")
	expect.Has(t, client(cert(t, "other").CertFile, ours)(), "unknown authority")
}

func TestAHalfWrittenRenewalKeepsTheLastGoodFiles(t *testing.T) {
	read := func(path string) []byte {
		data, err := os.ReadFile(path)
		expect.OK(t, err)
		return data
	}
	now, next := cert(t, "old"), cert(t, "new")
	files, err := tlsfiles.NewClient(now.CertFile, now.CertFile, now.KeyFile)
	expect.OK(t, err)
	inUse := func(pair, roots testcert.Cert) {
		t.Helper()
		config := files.Config()
		expect.Equal(t, config.Certificates[0].Leaf.Subject.CommonName, pair.Pair.Leaf.Subject.CommonName)
		expect.Equal(t, config.RootCAs.Equal(roots.Pool), true)
	}
	leaf := read(next.CertFile)
	expect.OK(t, os.Remove(now.CertFile))
	inUse(now, now)
	for _, part := range [][]byte{nil, leaf[:100]} {
		expect.OK(t, os.WriteFile(now.CertFile, part, 0o600))
		inUse(now, now)
	}
	expect.OK(t, os.WriteFile(now.CertFile, leaf, 0o600))
	inUse(now, next) // Its key has yet to come.

	expect.OK(t, os.WriteFile(now.KeyFile, read(next.KeyFile), 0o600))
	expect.OK(t, os.WriteFile(now.CertFile, append(leaf, leaf[:100]...), 0o600))
	inUse(now, next) // The rest of its chain has yet to come.
	now.Renew(t, next)
	inUse(next, next)
}
