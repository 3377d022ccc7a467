package probes

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"failover-monitor/internal/tlsfiles"
	"failover-monitor/internal/weburl"
)

const (
	maxBody = 64 << 10
	// maxResponse has room for 300 KiB of headers, as curl has, and for a body in chunks of one byte.
	maxResponse = 1 << 20
)

// turnedAway has the statuses by which a living server refuses one caller.
var turnedAway = []int{http.StatusUnauthorized, http.StatusForbidden, http.StatusTooManyRequests}

// readers spares the collector a buffer for each probe.
var readers = sync.Pool{New: func() any { return bufio.NewReader(nil) }}

// httpProbe speaks HTTP/1.1 on a connection of its own. With no http.Client there
// is no pool, proxy or redirect that could answer in the site's place.
type httpProbe struct {
	request  []byte
	statuses []int
	unknown  []int
	body     *regexp.Regexp
	// files is nil for plain HTTP.
	files      *tlsfiles.Client
	serverName string
}

func newHTTP(spec Spec, a weburl.URL) (lookFunc, error) {
	text, err := request(a, spec.Headers)
	if err != nil {
		return nil, err
	}
	p := &httpProbe{request: text, statuses: spec.Statuses}
	for _, status := range spec.Statuses {
		if status < 200 || status > 599 {
			return nil, fmt.Errorf("statuses holds %d; use HTTP statuses from 200 to 599", status)
		}
	}
	for _, status := range spec.DownStatuses {
		if !slices.Contains(turnedAway, status) || slices.Contains(spec.Statuses, status) {
			return nil, fmt.Errorf("down_statuses holds %d; use 401, 403 or 429, and none that is in statuses. Any other status that is not up is down already", status)
		}
	}
	p.unknown = slices.DeleteFunc(slices.Clone(turnedAway), func(status int) bool { return slices.Contains(spec.DownStatuses, status) })
	if spec.BodyMatch != "" {
		if p.body, err = regexp.Compile(spec.BodyMatch); err != nil {
			return nil, fmt.Errorf("body_match is not a regular expression (%w); put a backslash before special characters", err)
		}
	}
	if a.Scheme == "https" {
		p.serverName = strings.ToLower(a.Host)
		if p.files, err = tlsfiles.NewClient(spec.CAFile, spec.CertFile, spec.KeyFile); err != nil {
			return nil, err
		}
	}
	return p.look, nil
}

func (p *httpProbe) look(ctx context.Context, d *dialer) Result {
	conn, err := d.dial(ctx)
	if err != nil {
		return failure(ctx, err)
	}
	defer conn.Close()
	if p.files == nil {
		return p.exchange(ctx, conn)
	}
	config := p.files.Config()
	var chain []*x509.Certificate
	// Go's verification is off because it refuses certificates that curl takes. VerifyConnection does it.
	config.ServerName, config.InsecureSkipVerify = p.serverName, true
	config.VerifyConnection = func(state tls.ConnectionState) (err error) {
		chain, err = tlsfiles.Verify(state.PeerCertificates, config.RootCAs, p.serverName)
		return err
	}
	config.Renegotiation = tls.RenegotiateOnceAsClient // Some servers ask for a certificate only then.
	secure := tls.Client(conn, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		return failure(ctx, err)
	}
	result := p.exchange(ctx, secure)
	result.CertExpiry = expiry(chain, config.Certificates)
	return result
}

func expiry(chain []*x509.Certificate, ours []tls.Certificate) time.Time {
	chain = slices.Clone(chain)
	for _, own := range ours {
		chain = append(chain, own.Leaf)
	}
	return slices.MinFunc(chain, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }).NotAfter
}

func (p *httpProbe) exchange(ctx context.Context, conn net.Conn) Result {
	// A server that rejects our certificate may close before the write, and only
	// the read tells why. Any other write error fails the read as well.
	_, _ = conn.Write(p.request)
	reader, _ := readers.Get().(*bufio.Reader)
	defer readers.Put(reader)
	reader.Reset(io.LimitReader(conn, maxResponse))
	r, err := readResponse(reader)
	for err == nil && r.status < http.StatusOK {
		r, err = readResponse(reader)
	}
	if err != nil {
		return failure(ctx, err)
	}
	result := p.judge(ctx, r)
	result.Answered = true
	return result
}

func (p *httpProbe) judge(ctx context.Context, r response) Result {
	good := r.status < http.StatusMultipleChoices
	if len(p.statuses) > 0 {
		good = slices.Contains(p.statuses, r.status)
	}
	if !good && slices.Contains(p.unknown, r.status) {
		return Result{State: Unknown, Cause: fmt.Sprintf("HTTP %d: it turns the monitor away", r.status)}
	}
	if !good {
		return Result{State: Down, Cause: fmt.Sprintf("HTTP %d", r.status)}
	}
	body, err := io.ReadAll(io.LimitReader(r.body, maxBody))
	if err != nil {
		return failure(ctx, err)
	}
	if p.body == nil {
		return Result{State: Up}
	}
	plain, err := r.decode(body)
	if err != nil && strings.HasPrefix(http.DetectContentType(body), "text/") {
		plain, err = body, nil // The header is wrong.
	}
	switch {
	case err == nil && matches(p.body, plain, r.contentType):
		return Result{State: Up}
	case r.body.err != nil:
		return failure(ctx, r.body.err)
	case err != nil:
		return Result{State: Unknown, Cause: fmt.Sprintf("cannot decode the body for body_match (%s); have it sent plain, or as gzip, deflate, br or zstd", err)}
	}
	return Result{State: Down, Cause: "the body does not match body_match"}
}
