// Package probes looks at one endpoint and reports up, down or unknown, with a cause.
//
// Down is evidence about the site. Unknown is a fault on our side, or one that a
// failover would not cure, and must never be used as evidence.
package probes

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"failover-monitor/internal/pgurl"
	"failover-monitor/internal/weburl"
)

// State is what a probe concluded.
type State string

// The three conclusions.
const (
	Up      State = "up"
	Down    State = "down"
	Unknown State = "unknown"
)

// Result is one look at an endpoint.
type Result struct {
	State State
	// Cause says why the state is not Up. It may hold text from the endpoint.
	Cause string
	// Answered is true when the far end itself spoke, whatever it said. A refusal
	// does not count, because a firewall on our side produces the same.
	Answered bool
	Latency  time.Duration
	// CertExpiry is the earliest expiry among the certificates in use, or zero.
	CertExpiry time.Time
}

// Spec describes an endpoint. Only URL is required.
type Spec struct {
	// URL has the scheme http, https, tcp or postgres.
	URL string
	// Connect, a host or host:port, is dialled in place of the URL's host.
	Connect string

	// Statuses lists the HTTP statuses that count as up. The default is any 2xx.
	Statuses []int
	// DownStatuses lists those of 401, 403 and 429 that count as down. They are unknown by default,
	// because a firewall or a rate limit gives them to the monitor while it serves everyone else.
	DownStatuses []int
	// BodyMatch is a regular expression that the HTTP body must match.
	BodyMatch string
	Headers   map[string]string

	// CAFile replaces the system's roots. CertFile and KeyFile are a client certificate.
	CAFile, CertFile, KeyFile string
}

// Probe looks at one endpoint, on a new connection each time. It is safe for concurrent use.
type Probe struct {
	dialer *dialer
	look   lookFunc
}

type lookFunc func(context.Context, *dialer) Result

// New validates spec and reads the files that it names.
func New(spec Spec) (*Probe, error) {
	at, look, err := byScheme(spec)
	if err != nil {
		return nil, err
	}
	scheme, _, _ := strings.Cut(strings.ToLower(spec.URL), ":")
	if scheme != "https" && spec.CAFile+spec.CertFile+spec.KeyFile != "" {
		return nil, errors.New("ca_file, cert_file and key_file need an https URL; remove them or change the scheme")
	}
	if !strings.HasPrefix(scheme, "http") && (len(spec.Statuses)+len(spec.DownStatuses) > 0 || spec.BodyMatch != "" || len(spec.Headers) > 0) {
		return nil, errors.New("statuses, down_statuses, body_match and headers need an http or https URL; remove them or change the scheme")
	}
	if at, err = at.via(spec.Connect); err != nil {
		return nil, err
	}
	return &Probe{dialer: newDialer(at.host, at.port), look: look}, nil
}

func byScheme(spec Spec) (endpoint, lookFunc, error) {
	if pgurl.Is(spec.URL) {
		return newPostgres(spec.URL)
	}
	a, err := weburl.Parse(spec.URL)
	switch {
	case err != nil:
		return endpoint{}, nil, err
	case a.Scheme == "tcp":
		return endpoint{a.Host, a.Port}, lookTCP, nil
	case a.Scheme != "http" && a.Scheme != "https":
		return endpoint{}, nil, fmt.Errorf("cannot probe the scheme %q; use http, https, tcp or postgres", a.Scheme)
	}
	look, err := newHTTP(spec, a)
	return endpoint{a.Host, a.Port}, look, err
}

// Host is the name or address that the probe dials.
func (p *Probe) Host() string { return p.dialer.host }

// Check looks once. The deadline of ctx covers all of it: resolving, connecting and reading.
func (p *Probe) Check(ctx context.Context) Result {
	start := time.Now()
	result := p.look(ctx, p.dialer)
	result.Latency = time.Since(start)
	return result
}
