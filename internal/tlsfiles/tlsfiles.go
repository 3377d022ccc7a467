// Package tlsfiles reads certificates, keys and authorities, and follows their renewal on disk.
// Each new connection gets the files as they are then.
package tlsfiles

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"os"
	"sync"
)

// Client is the ca_file, cert_file and key_file of a client.
type Client struct {
	roots *Renewed[*x509.CertPool]
	pair  *Renewed[*tls.Certificate]
}

// NewClient reads the files. Without caFile the system's roots are used; without the others, no certificate.
func NewClient(caFile, certFile, keyFile string) (*Client, error) {
	roots, err := followPool(caFile)
	if err != nil {
		return nil, fmt.Errorf("cannot read ca_file: %w", err)
	}
	if (certFile == "") != (keyFile == "") {
		return nil, errors.New("cert_file and key_file go together; set both")
	}
	pair, err := followPair(certFile, keyFile)
	if err != nil {
		return nil, fmt.Errorf("cannot load cert_file and key_file: %w", err)
	}
	return &Client{roots, pair}, nil
}

// Config returns a new configuration, for one connection.
func (c *Client) Config() *tls.Config { return clientConfig(c.roots.Get(), c.pair.Get()) }

func clientConfig(roots *x509.CertPool, pair *tls.Certificate) *tls.Config {
	config := &tls.Config{RootCAs: roots}
	if pair != nil {
		config.Certificates = []tls.Certificate{*pair}
	}
	return config
}

// Transport returns one like base that uses the files.
func (c *Client) Transport(base *http.Transport) http.RoundTripper {
	return &transport{files: c, base: base}
}

// transport is replaced whole at a renewal. One tls.Config can follow its roots only by
// verifying by hand, and is not told which name to verify when that is an IP address.
type transport struct {
	files *Client
	base  *http.Transport

	mu      sync.Mutex
	roots   *x509.CertPool
	pair    *tls.Certificate
	current *http.Transport
}

func (t *transport) RoundTrip(request *http.Request) (*http.Response, error) {
	return t.renewed().RoundTrip(request)
}

func (t *transport) renewed() *http.Transport {
	t.mu.Lock()
	defer t.mu.Unlock()
	if roots, pair := t.files.roots.Get(), t.files.pair.Get(); t.current == nil || roots != t.roots || pair != t.pair {
		if t.current != nil {
			t.current.CloseIdleConnections()
		}
		t.roots, t.pair, t.current = roots, pair, t.base.Clone()
		// Clone has set up HTTP/2 for a base without a tls.Config, which this one does not offer.
		t.current.TLSClientConfig, t.current.TLSNextProto = clientConfig(roots, pair), nil
	}
	return t.current
}

// ErrClientCA marks an error of Server as one of its clientCAFile.
var ErrClientCA = errors.New("cannot load the clients' authorities")

// Server returns a listener's configuration, in which GetConfigForClient does the work.
// With clientCAFile, a client needs a certificate from one of the authorities in it.
func Server(certFile, keyFile, clientCAFile string) (*tls.Config, error) {
	pair, err := followPair(certFile, keyFile)
	if certFile == "" || keyFile == "" {
		err = errors.New("one is not set")
	}
	if err != nil {
		return nil, fmt.Errorf("cannot load it with key_file: %w; TLS needs both, in PEM form", err)
	}
	clients, err := followPool(clientCAFile)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrClientCA, err)
	}
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		config := &tls.Config{Certificates: []tls.Certificate{*pair.Get()}}
		if clientCAFile != "" {
			config.ClientAuth, config.ClientCAs = tls.RequireAndVerifyClientCert, clients.Get()
		}
		return config, nil
	}}, nil
}

func followPair(certFile, keyFile string) (*Renewed[*tls.Certificate], error) {
	return Follow(func() (pair *tls.Certificate, err error) {
		if certFile != "" {
			pair = new(tls.Certificate)
			*pair, err = tls.LoadX509KeyPair(certFile, keyFile)
		}
		return pair, err
	}, certFile, keyFile)
}

func followPool(path string) (*Renewed[*x509.CertPool], error) {
	return Follow(func() (pool *x509.CertPool, err error) {
		if path == "" {
			return pool, nil
		}
		pem, err := os.ReadFile(path)
		if pool = x509.NewCertPool(); err == nil && !pool.AppendCertsFromPEM(pem) {
			err = fmt.Errorf("%s holds no certificate; it must be in PEM form", path)
		}
		return pool, err
	}, path)
}
