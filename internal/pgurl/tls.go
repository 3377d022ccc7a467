package pgurl

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"strings"

	"failover-monitor/internal/tlsfiles"
)

// systemRoots, as sslrootcert, stands for this machine's authorities.
const systemRoots = "system"

var tlsVersions = map[string]uint16{"": 0, "tlsv1": tls.VersionTLS10, "tlsv1.1": tls.VersionTLS11, "tlsv1.2": tls.VersionTLS12, "tlsv1.3": tls.VersionTLS13}

func (p params) sslmode() string {
	if p["sslrootcert"] == systemRoots {
		return "verify-full" // Anyone can have a certificate from those, so only the name proves anything.
	}
	return cmp.Or(p["sslmode"], "prefer")
}

// secure is in place of the driver's own TLS, which reads the authorities once, and fails while a certificate is half renewed.
type secure struct {
	oldest, newest uint16
	sni, checkName bool
	pair           *tlsfiles.Renewed[[]tls.Certificate]
	// trust is nil if the server's certificate is not verified.
	trust *tlsfiles.Renewed[trust]
}

func (p params) secure() (s secure, err error) {
	for key, into := range map[string]*uint16{"ssl_min_protocol_version": &s.oldest, "ssl_max_protocol_version": &s.newest} {
		var known bool
		if *into, known = tlsVersions[strings.ToLower(p[key])]; !known {
			return s, fmt.Errorf("%s=%s is no version of TLS; use TLSv1.2 or TLSv1.3", key, p[key])
		}
	}
	if s.newest != 0 && s.newest < cmp.Or(s.oldest, tls.VersionTLS12) {
		return s, errors.New("ssl_max_protocol_version is below ssl_min_protocol_version, which is TLSv1.2 unless set; raise it")
	}
	mode, roots := p.sslmode(), cmp.Or(p["sslrootcert"], inHome(".postgresql/root.crt"))
	s.sni, s.checkName = cmp.Or(p["sslsni"], "1")[0] == '1', mode == "verify-full"
	if strings.HasPrefix(mode, "verify-") || (mode == "require" && roots != "") {
		if s.trust, err = followTrust(roots, p["sslcrl"], p["sslcrldir"]); err != nil {
			return s, err
		}
	}
	cert, key := cmp.Or(p["sslcert"], inHome(".postgresql/postgresql.crt")), cmp.Or(p["sslkey"], inHome(".postgresql/postgresql.key"))
	if cert == "" || p["sslcert"]+key == "" || p["sslcertmode"] == "disable" {
		return s, nil
	}
	s.pair, err = tlsfiles.Follow(func() ([]tls.Certificate, error) {
		pair, err := loadPair(cert, key, p["sslpassword"])
		return []tls.Certificate{pair}, err
	}, cert, key)
	return s, err
}

// config returns what takes the place of the driver's configuration, which is nil for an attempt without TLS.
func (s secure) config(drivers *tls.Config, name string) *tls.Config {
	if drivers == nil {
		return nil
	}
	// Go's verification is off because libpq's differs. VerifyConnection does it.
	config := &tls.Config{InsecureSkipVerify: true, NextProtos: drivers.NextProtos, MinVersion: s.oldest, MaxVersion: s.newest}
	if s.sni {
		config.ServerName = name
	}
	if s.pair != nil {
		config.Certificates = s.pair.Get()
	}
	if !s.checkName {
		name = ""
	}
	if s.trust != nil {
		config.VerifyConnection = func(state tls.ConnectionState) error { return s.trust.Get().verify(state.PeerCertificates, name) }
	}
	return config
}

func readFile(key, path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read %s: %w; name a file that the service's user may read", key, err)
	}
	return data, nil
}

func loadPair(certFile, keyFile, password string) (pair tls.Certificate, err error) {
	if keyFile == "" {
		return pair, errors.New("sslcert needs sslkey; set both")
	}
	cert, err := readFile("sslcert", certFile)
	if err != nil {
		return pair, err
	}
	key, err := readFile("sslkey", keyFile)
	if err != nil {
		return pair, err
	}
	switch block, _ := pem.Decode(key); {
	case block == nil: // libpq takes DER too.
		key = pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})
	case block.Type == "ENCRYPTED PRIVATE KEY":
		return pair, errors.New("sslkey is encrypted as PKCS #8, which the monitor cannot open; write a plain copy with openssl pkey -in KEY -out COPY, and give it mode 640")
	case block.Headers["DEK-Info"] != "":
		der, err := x509.DecryptPEMBlock(block, []byte(password)) //nolint:staticcheck // The user chose the format.
		if err != nil {
			return pair, errors.New("sslkey is encrypted, and sslpassword does not open it; correct that")
		}
		key = pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
	}
	if pair, err = tls.X509KeyPair(cert, key); err != nil {
		err = fmt.Errorf("cannot load sslcert and sslkey: %w; name a certificate in PEM form, and its key", err)
	}
	return pair, err
}
