package pgurl

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"failover-monitor/internal/tlsfiles"
)

// trust is what the server's certificate must meet.
type trust struct {
	// roots is nil for the system's.
	roots *x509.CertPool
	lists []*x509.RevocationList
}

func followTrust(roots, crl, crlDir string) (*tlsfiles.Renewed[trust], error) {
	if roots == systemRoots {
		roots = ""
	}
	if crl+crlDir == "" {
		crl = inHome(".postgresql/root.crl")
	}
	crls := func() (paths []string) {
		if crlDir != "" {
			paths, _ = filepath.Glob(filepath.Join(crlDir, "*.r[0-9]*")) // As openssl rehash names them.
		}
		if crl != "" {
			paths = append(paths, crl)
		}
		return paths
	}
	return tlsfiles.Follow(func() (t trust, err error) {
		if t.roots, err = readRoots(roots); err == nil && crl+crlDir != "" {
			t.lists, err = readLists(crls())
		}
		return t, err
	}, append(crls(), roots)...)
}

func readRoots(path string) (roots *x509.CertPool, err error) {
	if path == "" {
		return nil, nil
	}
	data, err := readFile("sslrootcert", path)
	if roots = x509.NewCertPool(); err == nil && !roots.AppendCertsFromPEM(data) {
		err = fmt.Errorf("sslrootcert %s holds no certificate; it must be in PEM form", path)
	}
	return roots, err
}

func readLists(paths []string) (lists []*x509.RevocationList, err error) {
	for _, path := range paths {
		data, err := readFile("sslcrl", path)
		if err != nil {
			return nil, err
		}
		for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
			list, err := x509.ParseRevocationList(block.Bytes)
			if err != nil {
				return nil, fmt.Errorf("cannot read the revocation list %s: %w; issue it as version 2, with a crlnumber", path, err)
			}
			lists = append(lists, list)
		}
	}
	if len(lists) == 0 {
		return nil, errors.New("sslcrl or sslcrldir holds no revocation list; it must be in PEM form, and a folder needs openssl rehash")
	}
	return lists, nil
}

func (t trust) verify(presented []*x509.Certificate, name string) error {
	chain, err := tlsfiles.Verify(presented, t.roots, name)
	for i := 0; err == nil && t.lists != nil && i < len(chain); i++ {
		if err = unrevoked(chain[i], chain[min(i+1, len(chain)-1)], t.lists); err != nil {
			err = &tls.CertificateVerificationError{UnverifiedCertificates: presented, Err: err}
		}
	}
	return err
}

// unrevoked wants a current list from the issuer, as libpq does for each certificate of the chain.
func unrevoked(cert, issuer *x509.Certificate, lists []*x509.RevocationList) error {
	err := fmt.Errorf("sslcrl has no current list from %q; fetch a new one", issuer.Subject)
	for _, list := range lists {
		if issuer.CheckSignature(list.SignatureAlgorithm, list.RawTBSRevocationList, list.Signature) != nil {
			continue
		}
		if slices.ContainsFunc(list.RevokedCertificateEntries, func(e x509.RevocationListEntry) bool { return e.SerialNumber.Cmp(cert.SerialNumber) == 0 }) {
			return fmt.Errorf("the certificate %q is revoked", cert.Subject)
		}
		if list.NextUpdate.IsZero() || time.Now().Before(list.NextUpdate) {
			err = nil
		}
	}
	return err
}
