// Package testcert makes self-signed certificates for tests.
package testcert

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"failover-monitor/internal/lab/expect"
)

// Cert is a certificate that is its own authority, for servers and clients alike.
type Cert struct {
	CertFile, KeyFile string
	Pair              tls.Certificate
	Pool              *x509.CertPool
}

// New returns a certificate for name and for 127.0.0.1.
func New(t testing.TB, name string, expires time.Time) Cert {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	expect.OK(t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore: time.Now().Add(-48 * time.Hour), NotAfter: expires,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	expect.OK(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	expect.OK(t, err)

	dir := t.TempDir()
	c := Cert{CertFile: filepath.Join(dir, "cert.pem"), KeyFile: filepath.Join(dir, "key.pem"), Pool: x509.NewCertPool()}
	expect.OK(t, os.WriteFile(c.CertFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
	expect.OK(t, os.WriteFile(c.KeyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600))
	c.Pair, err = tls.LoadX509KeyPair(c.CertFile, c.KeyFile)
	expect.OK(t, err)
	c.Pool.AddCert(c.Pair.Leaf)
	return c
}

// Renew writes next over the files of c.
func (c Cert) Renew(t testing.TB, next Cert) {
	t.Helper()
	for to, from := range map[string]string{c.CertFile: next.CertFile, c.KeyFile: next.KeyFile} {
		data, err := os.ReadFile(from)
		expect.OK(t, err)
		expect.OK(t, os.WriteFile(to, data, 0o600))
	}
}
