package probes

import (
	"context"
	"fmt"
	"net"
	"net/netip"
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

// dial tries every address at once and keeps the first that connects.
// Reads and writes on the connection fail once ctx ends.
func (d *dialer) dial(ctx context.Context) (net.Conn, error) {
	addresses, err := d.addresses(ctx)
	if err != nil {
		return nil, err
	}
	type attempt struct {
		conn net.Conn
		err  error
	}
	racing, stop := context.WithCancel(ctx)
	defer stop()
	attempts := make(chan attempt, len(addresses))
	for _, address := range addresses {
		go func() {
			conn, err := (&net.Dialer{KeepAlive: -1}).DialContext(racing, "tcp", net.JoinHostPort(address, d.port))
			attempts <- attempt{conn, err}
		}()
	}
	var winner net.Conn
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
	context.AfterFunc(ctx, func() { _ = winner.SetDeadline(time.Unix(1, 0)) })
	return winner, nil
}
