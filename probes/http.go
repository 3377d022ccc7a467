package probes

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"failover-monitor/internal/tlsfiles"
)

const (
	maxBody   = 64 << 10
	maxHeader = 64 << 10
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

func newHTTP(spec Spec, u *url.URL) (lookFunc, error) {
	request := &http.Request{Method: http.MethodGet, URL: u, Close: true, Header: http.Header{"User-Agent": {"failover-monitor"}}}
	if password, _ := u.User.Password(); u.User != nil {
		request.SetBasicAuth(u.User.Username(), password)
	}
	for name, value := range spec.Headers {
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return nil, fmt.Errorf("the header %q has a character that HTTP forbids; remove it", name)
		}
		request.Header.Set(name, value)
	}
	request.Host = request.Header.Get("Host")
	var text bytes.Buffer
	if err := request.Write(&text); err != nil {
		return nil, fmt.Errorf("cannot be put as an HTTP request (%w); correct the URL or the Host header", err)
	}
	p := &httpProbe{request: text.Bytes(), statuses: spec.Statuses}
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
	var err error
	if spec.BodyMatch != "" {
		if p.body, err = regexp.Compile(spec.BodyMatch); err != nil {
			return nil, fmt.Errorf("body_match is not a regular expression (%w); put a backslash before special characters", err)
		}
	}
	if u.Scheme == "https" {
		p.serverName = u.Hostname()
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
	config.ServerName = p.serverName
	secure := tls.Client(conn, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		return failure(ctx, err)
	}
	result := p.exchange(ctx, secure)
	result.CertExpiry = expiry(secure.ConnectionState().VerifiedChains[0], config.Certificates)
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
	reader.Reset(io.LimitReader(conn, maxHeader+2*maxBody))
	response, err := http.ReadResponse(reader, nil) //nolint:bodyclose // Closing would drain it; the caller closes conn.
	for err == nil && response.StatusCode < http.StatusOK {
		response, err = http.ReadResponse(reader, nil) //nolint:bodyclose // As above.
	}
	if err != nil {
		return failure(ctx, err)
	}
	result := p.judge(ctx, response)
	result.Answered = true
	return result
}

func (p *httpProbe) judge(ctx context.Context, response *http.Response) Result {
	good := response.StatusCode < http.StatusMultipleChoices
	if len(p.statuses) > 0 {
		good = slices.Contains(p.statuses, response.StatusCode)
	}
	if !good && slices.Contains(p.unknown, response.StatusCode) {
		return Result{State: Unknown, Cause: fmt.Sprintf("HTTP %d: it turns the monitor away", response.StatusCode)}
	}
	if !good {
		return Result{State: Down, Cause: fmt.Sprintf("HTTP %d", response.StatusCode)}
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, maxBody))
	if err != nil {
		return failure(ctx, err)
	}
	if p.body != nil && !p.body.Match(body) {
		return Result{State: Down, Cause: "the body does not match body_match"}
	}
	return Result{State: Up}
}
