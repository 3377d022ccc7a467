package tlsfiles

import (
	"crypto/tls"
	"crypto/x509"
	"net"
	"slices"
	"strings"
)

// Verify tests a server's certificates as curl and psql do, and returns the chain up to a root. Unlike Go,
// they let a certificate that has no alternative names go by its common name. An empty name is not tested.
func Verify(presented []*x509.Certificate, roots *x509.CertPool, name string) ([]*x509.Certificate, error) {
	chain, err := verify(presented, roots, name)
	if err != nil {
		return nil, &tls.CertificateVerificationError{UnverifiedCertificates: presented, Err: err}
	}
	return chain, nil
}

func verify(presented []*x509.Certificate, roots *x509.CertPool, name string) ([]*x509.Certificate, error) {
	leaf, options := presented[0], x509.VerifyOptions{Roots: roots, Intermediates: x509.NewCertPool()}
	for _, cert := range presented[1:] {
		options.Intermediates.AddCert(cert)
	}
	chains, err := leaf.Verify(options)
	if err != nil {
		return nil, err
	}
	// An authority that is limited to some names has not had the common name tested against them.
	limited := slices.ContainsFunc(chains[0], func(c *x509.Certificate) bool {
		return len(c.PermittedDNSDomains)+len(c.ExcludedDNSDomains)+len(c.PermittedIPRanges)+len(c.ExcludedIPRanges) > 0
	})
	named := *leaf
	if len(leaf.DNSNames)+len(leaf.IPAddresses) == 0 && !limited {
		named.DNSNames = []string{strings.TrimSuffix(leaf.Subject.CommonName, ".")}
		if ip := net.ParseIP(leaf.Subject.CommonName); ip != nil {
			named.IPAddresses = []net.IP{ip}
		}
	}
	if name != "" {
		name, _, _ = strings.Cut(name, "%") // An IPv6 zone is this machine's affair.
		err = named.VerifyHostname(strings.TrimSuffix(name, "."))
	}
	return chains[0], err
}
