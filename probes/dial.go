package probes

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"
)

// dialer connects to one host and remembers where it was, so that losing our
// resolver together with the site does not hide the outage.
type dialer struct {
	host, port string
	lookup     func(ctx context.Context, host string) ([]string, error)

	mu       sync.Mutex
	lastGood []string
}

func newDialer(host, port string) *dialer {
	return &dialer{host: host, port: port, lookup: net.DefaultResolver.LookupHost}
}

// unresolvedError means that we have no address to try.
type unresolvedError struct{ error }

func (d *dialer) addresses(ctx context.Context) ([]string, error) {
	if _, err := netip.ParseAddr(d.host); err == nil {
		return []string{d.host}, nil
	}
	if strings.HasSuffix(strings.ToLower(strings.TrimSuffix(d.host, ".")), ".localhost") || strings.EqualFold(d.host, "localhost.") {
		return []string{"127.0.0.1", "::1"}, nil // These are reserved, and few resolvers know it.
	}
	// A slow resolver gets half of the time, so that it cannot make the site look slow.
	if deadline, ok := ctx.Deadline(); ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Until(deadline)/2)
		defer cancel()
	}
	found, err := d.lookup(ctx, d.host)

	d.mu.Lock()
	defer d.mu.Unlock()
	if err == nil {
		d.lastGood = found
	}
	if len(d.lastGood) == 0 {
		return nil, unresolvedError{fmt.Errorf("cannot resolve %s: %w", d.host, err)}
	}
	return d.lastGood, nil
}

// dial returns a connection on which reads and writes fail once ctx ends.
func (d *dialer) dial(ctx context.Context) (net.Conn, error) {
	addresses, err := d.addresses(ctx)
	if err != nil {
		return nil, err
	}
	var conn net.Conn
	if len(addresses) == 1 {
		conn, err = d.connect(ctx, addresses[0])
	} else {
		conn, err = d.race(ctx, addresses)
	}
	if err != nil {
		return nil, err
	}
	return tethered{conn, context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Unix(1, 0)) })}, nil
}

// tethered lets go of the context when it is closed, or the end of each round would start a goroutine for every probe.
type tethered struct {
	net.Conn
	release func() bool
}

func (t tethered) Close() error {
	t.release()
	return t.Conn.Close()
}

func (d *dialer) connect(ctx context.Context, address string) (net.Conn, error) {
	return (&net.Dialer{KeepAlive: -1}).DialContext(ctx, "tcp", net.JoinHostPort(address, d.port))
}

// race tries every address at once and keeps the first that connects.
func (d *dialer) race(ctx context.Context, addresses []string) (winner net.Conn, err error) {
	type attempt struct {
		conn net.Conn
		err  error
	}
	racing, stop := context.WithCancel(ctx)
	defer stop()
	attempts := make(chan attempt, len(addresses))
	for _, address := range addresses {
		go func() {
			conn, err := d.connect(racing, address)
			attempts <- attempt{conn, err}
		}()
	}
	for range addresses {
		switch a := <-attempts; {
		case a.err != nil:
			// Evidence outranks a local fault, such as an IPv6 address on a host without IPv6.
			if err == nil || ours(err) {
				err = a.err
			}
		case winner == nil:
			winner = a.conn
			stop()
		default:
			_ = a.conn.Close()
		}
	}
	if winner == nil {
		return nil, err
	}
	return winner, nil
}
