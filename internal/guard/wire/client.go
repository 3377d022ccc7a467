package wire

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"failover-monitor/internal/tlsfiles"
)

// Client calls one guard, never through a proxy.
type Client struct {
	url, token string
	transport  http.RoundTripper
	// known is the address that the guard last had.
	known atomic.Pointer[string]
}

// NewClient returns a client for the guard at an address that CheckURL has passed.
func NewClient(address, token string, files *tlsfiles.Client) *Client {
	c := &Client{url: strings.TrimSuffix(address, "/"), token: token}
	c.transport = files.Transport(&http.Transport{
		DialContext: c.dial, TLSHandshakeTimeout: dialTimeout, IdleConnTimeout: 90 * time.Second, DisableCompression: true, MaxResponseHeaderBytes: MaxBody,
	})
	return c
}

const (
	dialTimeout = 5 * time.Second
	// headStart is how long the last good address has before the resolver is asked too.
	headStart = 300 * time.Millisecond
)

// dial tries the last good address first, so that one resolver cannot take both grantors away.
func (c *Client) dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	if known := c.known.Load(); known != nil && *known != address {
		if conn, err = (&net.Dialer{Timeout: headStart}).DialContext(ctx, network, *known); err == nil {
			return conn, nil
		}
	}
	if conn, err = (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, network, address); err == nil {
		c.known.Store(new(conn.RemoteAddr().String()))
	}
	return conn, err
}

// ErrStranger is in the error of a call to a guard that is not the one that it was taken for.
var ErrStranger = errors.New("the wrong guard")

// Refused reports whether a call failed because the host answered that no guard listens.
func Refused(err error) bool { return errors.Is(err, syscall.ECONNREFUSED) }

// Call makes one exchange about the lease.
func (c *Client) Call(ctx context.Context, request Request) (Reply, error) {
	reply, err := post[Reply](ctx, c, Path, request)
	if err == nil && reply.Message.From == "" {
		return Reply{}, errNoGuard
	}
	return reply, err
}

// Rejoin asks about a rejoin, or for one.
func (c *Client) Rejoin(ctx context.Context, request RejoinRequest) (Rejoin, error) {
	reply, err := post[Rejoin](ctx, c, RejoinPath, request)
	if err == nil && reply.State == "" {
		return Rejoin{}, errNoGuard
	}
	return reply, err
}

var errNoGuard = errors.New("what answers is no failover-guard; check the address")

func post[Out any, In Request | RejoinRequest](ctx context.Context, c *Client, path string, request In) (reply Out, err error) {
	body, err := json.Marshal(request)
	if err != nil {
		return reply, err
	}
	call, err := http.NewRequestWithContext(ctx, http.MethodPost, c.url+path, bytes.NewReader(body))
	if err != nil {
		return reply, err
	}
	// The key lets the transport repeat a call on a connection that a restart has closed. Any message may be repeated.
	call.Header = http.Header{"Authorization": {"Bearer " + c.token}, "Content-Type": {"application/json"}, "Idempotency-Key": nil}
	response, err := c.transport.RoundTrip(call)
	if err == nil {
		defer response.Body.Close()
		body, err = io.ReadAll(io.LimitReader(response.Body, MaxBody))
	}
	if _, lookup := errors.AsType[*net.DNSError](err); err != nil && ctx.Err() != nil && !lookup {
		err = errors.New("no answer in time")
	} else if withURL, ok := errors.AsType[*url.Error](err); ok {
		err = withURL.Err
	}
	if err != nil {
		return reply, err
	}
	if response.StatusCode != http.StatusOK {
		// The address may be another machine's by now.
		c.known.Store(nil)
		if err = fmt.Errorf("HTTP %d: %.300s", response.StatusCode, strings.TrimSpace(string(body))); response.StatusCode == http.StatusConflict {
			err = fmt.Errorf("%w: %w", ErrStranger, err)
		}
		return reply, err
	}
	if json.Unmarshal(body, &reply) != nil {
		err = errNoGuard
	}
	return reply, err
}
