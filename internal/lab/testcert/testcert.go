// Package testcert makes self-signed certificates for tests.
package testcert

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"math/big"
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
	return sign(t, &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, NotAfter: expires,
	})
}

// Plain returns a certificate as openssl req -x509 makes one: an authority, with name only as its common name.
func Plain(t testing.TB, name string) Cert {
	t.Helper()
	return sign(t, &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotAfter: time.Now().Add(24 * time.Hour), IsCA: true, BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
	})
}

func sign(t testing.TB, template *x509.Certificate) Cert {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	expect.OK(t, err)
	template.NotBefore = time.Now().Add(-48 * time.Hour)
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

// Revoking returns a revocation list from a Plain certificate, in PEM form.
func (c Cert) Revoking(t testing.TB, nextUpdate time.Time, revoked ...Cert) []byte {
	t.Helper()
	list := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: c.Pair.Leaf.NotBefore, NextUpdate: nextUpdate}
	for _, cert := range revoked {
		list.RevokedCertificateEntries = append(list.RevokedCertificateEntries,
			x509.RevocationListEntry{SerialNumber: cert.Pair.Leaf.SerialNumber, RevocationTime: list.ThisUpdate})
	}
	key, _ := c.Pair.PrivateKey.(crypto.Signer)
	der, err := x509.CreateRevocationList(rand.Reader, list, c.Pair.Leaf, key)
	expect.OK(t, err)
	return pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: der})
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
