// Package wire is how the monitor and the guards talk: one request carries a message of the lease rule each way, and another asks for a rejoin.
package wire

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
	"time"

	"failover-monitor/internal/lease"
	"failover-monitor/internal/listening"
)

const (
	// Path takes a POST of a Request, and answers with a Reply.
	Path = "/v1/lease"
	// MaxBody bounds both.
	MaxBody = 8 << 10
)

// Request names no command, path or source. With an empty message it changes nothing.
type Request struct {
	// To and Cluster, where set, are what the sender takes the guard for. A guard refuses a request that is meant for another.
	To      string        `json:"to,omitempty"`
	Cluster string        `json:"cluster,omitempty"`
	Message lease.Message `json:"message,omitzero"`
	// Drained is true if the site that the message's term takes the lease from has no write that the other lacks.
	Drained bool `json:"drained,omitempty"`
}

// Reply is a guard's answer.
type Reply struct {
	Message lease.Message `json:"message"`
	Report  Report        `json:"report"`
}

// The roles of a server.
const (
	Primary = "primary"
	Replica = "replica"
)

// The conditions of a server.
const (
	Running  = "running"
	Paused   = "paused"
	Stopping = "stopping"
	Stopped  = "stopped"
)

// The grantors.
const (
	ByMonitor = "monitor"
	ByPeer    = "peer"
)

// Report is a guard's account of itself, for the monitor and for status --json.
type Report struct {
	Site    string `json:"site"`
	Version string `json:"version"`
	// Cluster and Role are empty while the data folder holds no cluster.
	Cluster  string `json:"cluster"`
	Timeline int    `json:"timeline"`
	Role     string `json:"role"`
	Server   string `json:"server"`
	// Stopped says why the guard keeps the server from running, if it does.
	Stopped string `json:"stopped,omitempty"`
	// Enforcing is true if the guard would stop a primary that has no lease. Otherwise Waived says why not.
	Enforcing bool   `json:"enforcing"`
	Waived    string `json:"waived,omitempty"`
	// Armed is true from the guard's first lease on, and Overridden while a person lets the server write without one.
	Armed      bool `json:"armed"`
	Overridden bool `json:"overridden,omitempty"`

	// Holder is the site that may have the lease, since Epoch.
	Holder string `json:"holder"`
	Epoch  uint64 `json:"epoch"`
	// LengthSeconds is the configured lease, and LeaseSeconds what is left of the one that this guard has.
	LengthSeconds float64 `json:"length_seconds"`
	LeaseSeconds  float64 `json:"lease_seconds"`
	// Grantors lists those that have renewed it within half of its length.
	Grantors []string `json:"grantors"`
	// GrantSeconds is the time until this guard's last grant to its peer runs out. It is negative once that has.
	GrantSeconds float64 `json:"grant_seconds"`

	// Rescue is the newest that the guard's state folder has, or nil.
	Rescue *Rescue `json:"rescue,omitempty"`

	// PeerError is why the last call to the peer failed, and PeerRefused is true if its host answered that no guard listens.
	PeerError   string `json:"peer_error,omitempty"`
	PeerRefused bool   `json:"peer_refused,omitempty"`
	// Error is what keeps the guard from doing its job, with the cure.
	Error string `json:"error,omitempty"`
}

// Summary words the report on a line.
func (r Report) Summary() string {
	text := r.Role + ", " + r.Server
	switch {
	case r.Role == "":
		text = "no cluster"
	case r.Stopped != "" && r.Server == Running:
		return text + "; it should not be, because " + r.Stopped
	case r.Stopped != "":
		return text + ", because " + r.Stopped
	}
	switch {
	case r.LeaseSeconds > 0:
		text += fmt.Sprintf("; has the lease for %.0fs, granted by %s", r.LeaseSeconds, cmp.Or(strings.Join(r.Grantors, " and "), "neither lately"))
	case r.GrantSeconds > r.LengthSeconds/2 && r.Holder != r.Site && r.Holder != "":
		text += "; grants the lease to " + r.Holder
	}
	if !r.Enforcing && (r.Role == Primary || r.Armed) {
		text += "; enforces nothing, because " + r.Waived
	}
	return text
}

// Duration converts a report's seconds.
func Duration(seconds float64) time.Duration { return time.Duration(seconds * float64(time.Second)) }

// CheckURL fails unless the token would be safe on its way to the guard at an http or https URL.
func CheckURL(address string, allowPlaintext bool) error {
	u, err := url.Parse(address)
	if err != nil {
		return err
	}
	if _, _, err := net.SplitHostPort(u.Host); err != nil || u.User != nil || (u.Path != "" && u.Path != "/") {
		return errors.New(`needs a host and a port, and nothing else; write it like "https://db.example.com:8406"`)
	}
	if u.Scheme != "https" && !listening.Loopback(u.Hostname()) && !allowPlaintext {
		return errors.New("would send the token to another machine without TLS; use https, or allow_plaintext = true on a private network")
	}
	return nil
}
