package actions_test

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/kubernetes"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
	"failover-monitor/internal/lab/testcert"
)

func rewrite(t *testing.T, path, old, fresh string) {
	data, err := os.ReadFile(path)
	expect.OK(t, err)
	expect.Has(t, string(data), old)
	expect.OK(t, os.WriteFile(path, bytes.ReplaceAll(data, []byte(old), []byte(fresh)), 0o600))
}

func TestKubernetesRenewsARefusedCredentialAndGoesOn(t *testing.T) {
	for name, user := range map[string]string{
		"token":     `{"token": "stale"%.0s}`,
		"tokenFile": `{"tokenFile": %q}`,
		"exec": `{"exec": {"apiVersion": "client.authentication.k8s.io/v1", "interactiveMode": "Never", "command": "sh", "args": ["-c",
"printf '{\"apiVersion\": \"client.authentication.k8s.io/v1\", \"kind\": \"ExecCredential\", \"status\": {\"token\": \"%%s\"}}' $(cat %s)"]}}`,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path := filepath.Join(t.TempDir(), "credential")
			expect.OK(t, os.WriteFile(path, []byte("stale\n"), 0o600))
			_, eastSite := cluster(t, `{"token": "token"}`)
			west, westSite := cluster(t, fmt.Sprintf(user, path))
			if name == "token" {
				path = westSite.Kubeconfig
			}
			b := benchFor(t, &kubernetes.Settings{Namespace: standin.Namespace, Replicas: 1}, eastSite, westSite)
			var first string
			b.Journal = onProgress{b, func(result string) {
				if first == "" {
					first = result
					rewrite(t, path, "stale", "token")
				}
			}}
			expect.Equal(t, statuses(b.run(t)), "complete: done")
			expect.Has(t, first, "does not accept the credential")
			expect.Equal(t, ready(west), [4]int32{1, 1, 5, 1})
		})
	}
}

func TestKubernetesKeepsItsCredentialWhileTheFilesAreUnusable(t *testing.T) {
	path := filepath.Join(t.TempDir(), "credential")
	expect.OK(t, os.WriteFile(path, []byte("token"), 0o600))
	_, eastSite := cluster(t, `{"token": "token"}`)
	_, site := cluster(t, fmt.Sprintf(`{"tokenFile": %q}`, path))
	b := benchFor(t, &kubernetes.Settings{Namespace: standin.Namespace, Replicas: 1}, eastSite, site)
	rewrite(t, path, "token", "")
	b.plan(t, toWest)

	// Another server's credential is not for this one.
	rewrite(t, site.Kubeconfig, `"tokenFile"`, `"token"`)
	rewrite(t, site.Kubeconfig, "127.0.0.1", "127.0.0.2")
	b.plan(t, toWest)
	expect.OK(t, os.Remove(site.Kubeconfig))
	b.plan(t, toWest)
}

// renewable serves TLS with the files of a certificate, which its clients need too if mutual. Its function replaces them.
func renewable(t *testing.T, server *httptest.Server, mutual bool) (testcert.Cert, func()) {
	var current atomic.Pointer[testcert.Cert]
	files := testcert.New(t, "first", time.Now().Add(time.Hour))
	current.Store(&files)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.TLS = &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		config := &tls.Config{Certificates: []tls.Certificate{current.Load().Pair}}
		if mutual {
			config.ClientAuth, config.ClientCAs = tls.RequireAndVerifyClientCert, current.Load().Pool
		}
		return config, nil
	}}
	server.StartTLS()
	t.Cleanup(server.Close)
	return files, func() {
		next := testcert.New(t, "second", time.Now().Add(time.Hour))
		expect.OK(t, os.Rename(next.CertFile, files.CertFile))
		expect.OK(t, os.Rename(next.KeyFile, files.KeyFile))
		current.Store(&next)
		server.CloseClientConnections()
	}
}

func TestKubernetesUsesRenewedCertificates(t *testing.T) {
	service, eastSite := cluster(t, `{"token": "token"}`)
	server := httptest.NewUnstartedServer(service)
	files, renew := renewable(t, server, true)
	site := kubeconfigFor(t, fmt.Sprintf(`{"server": %q, "certificate-authority": %q}`, server.URL, files.CertFile),
		fmt.Sprintf(`{"token": "token", "client-certificate": %q, "client-key": %q}`, files.CertFile, files.KeyFile))
	b := benchFor(t, &kubernetes.Settings{Namespace: standin.Namespace, Replicas: 1}, eastSite, site)
	b.plan(t, toWest)
	renew()
	b.plan(t, toWest)
}

func TestAKubeconfigThatNeedsAPersonIsRefusedWithTheCure(t *testing.T) {
	for _, provider := range []string{"oidc", "gcp"} {
		_, site := cluster(t, fmt.Sprintf(`{"auth-provider": {"name": %q}}`, provider))
		_, problems := (&kubernetes.Settings{Namespace: standin.Namespace, Replicas: 1}).Build([]actions.Site{site})
		expect.Has(t, problems, "auth-provider", provider, "grants/kubernetes.yaml")
	}
	b := signedIn(t, `{"exec": {"apiVersion": "client.authentication.k8s.io/v1", "interactiveMode": "Always", "command": "true"}}`)
	_, err := b.Plan[0].Step.Plan(t.Context(), toWest)
	expect.Has(t, err, "cannot support interactive mode")
}
