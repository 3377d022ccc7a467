// Package tlsfiles reads the ca_file, cert_file and key_file of a client.
package tlsfiles

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
)

// Load gives config the roots in caFile and the client certificate. Either may be left out.
func Load(config *tls.Config, caFile, certFile, keyFile string) (err error) {
	if caFile != "" {
		if config.RootCAs, err = Pool(caFile); err != nil {
			return fmt.Errorf("cannot read ca_file: %w", err)
		}
	}
	if (certFile == "") != (keyFile == "") {
		return errors.New("cert_file and key_file go together; set both")
	}
	if certFile != "" {
		pair, err := tls.LoadX509KeyPair(certFile, keyFile)
		if err != nil {
			return fmt.Errorf("cannot load cert_file and key_file: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return nil
}

// Pool reads a file of authorities.
func Pool(path string) (*x509.CertPool, error) {
	pem, err := os.ReadFile(path)
	pool := x509.NewCertPool()
	if err == nil && !pool.AppendCertsFromPEM(pem) {
		err = fmt.Errorf("%s holds no certificate; it must be in PEM form", path)
	}
	return pool, err
}
