package remote

import (
	"cmp"
	"context"
	"net"
	"net/http"
	"net/url"
)

// Reach connects to the server of an http or https URL as a call would, TLS included, and sends no request.
func Reach(ctx context.Context, transport *http.Transport, address string) error {
	_, err := Call(ctx, func(ctx context.Context) (*http.ClientConn, error) {
		u, err := url.Parse(address)
		if err != nil {
			return nil, err
		}
		port := cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme])
		conn, err := transport.NewClientConn(ctx, u.Scheme, net.JoinHostPort(u.Hostname(), port))
		if err == nil {
			_ = conn.Close()
		}
		return conn, err
	})
	return err
}
