// Package decide is the failover rule. It maps a state and one round of
// observations to a verdict, and has no I/O, clock or goroutine.
package decide

import (
	"fmt"
	"strings"
	"time"
)

// Mode says what happens once the rule is met and no hold stands.
type Mode string

// The modes.
const (
	Auto    Mode = "auto"
	Approve Mode = "approve"
	Observe Mode = "observe"
)

// Settings are the parts of the configuration that the rule reads.
type Settings struct {
	Mode                  Mode
	Interval, Timeout     time.Duration
	Failures, Corroborate int
	MaxDataLoss           time.Duration
	PromoteWhileStreaming bool
	// Database is true when the plan promotes PostgreSQL. It turns on the holds that read replication.
	Database bool
}

// Round is everything that was observed at one time.
type Round struct {
	Start, End      time.Time
	Active, Standby Site
	Canaries        []Probe
	Latched         bool
	// Left is true if the standby is the site that the latched run moved away from.
	Left        bool
	PausedUntil time.Time
	// PowerFence is true while the plan has a Fence step that has not failed.
	PowerFence bool
	// Granted is when this monitor's last grant to the active site runs out, or zero if it does not grant.
	Granted time.Time
}

// Site is what one site showed.
type Site struct {
	Name     string
	Probes   []Probe
	Database Database
	Guard    Guard
}

// Health is a probe's conclusion.
type Health string

// Only Down is evidence against a site.
const (
	Up      Health = "up"
	Down    Health = "down"
	Unknown Health = "unknown"
)

// Probe is one probe's result.
type Probe struct {
	Name string
	// ID changes whenever the probe's definition does, so that an edited probe must be seen up again.
	ID      string
	Trigger bool
	Health  Health
	Cause   string
	// Answered is true when the far end spoke, even to report an error.
	Answered   bool
	Latency    time.Duration
	CertExpiry time.Time
}

// Database is one sample of a PostgreSQL server.
type Database struct {
	// Reached is false when the sample could not be taken; Error then says why.
	Reached bool
	Error   string
	// Answered is true if that error came from a server which is alive. Closed adds that it takes no session at all.
	Answered, Closed bool

	Replica bool
	// Cluster is the system identifier, which a physical replica shares with its primary.
	Cluster  string
	Timeline int
	// Position is the WAL that the server holds on disk, of which a replica has Replayed some.
	Position, Replayed uint64
	ReplayPaused       bool
	Receiver           Receiver

	// Marked is true while any part of our fence is in place, and Fenced while no client can get past it.
	Marked, Fenced bool
	// Halted is true if our fence has had an operator shut the server down. It is not Reached, and Cluster and Position are from before.
	Halted bool
	// Final is true if a replica's WAL is known to end with a primary's clean shutdown.
	Final bool
	// Unwritable says why an ordinary client could not commit on the server as a primary, or is empty.
	Unwritable string
	// Stranded is true if its commits wait for synchronous standbys that are not connected.
	Stranded bool
	// Unfenceable says why a fence could not be relied on to stop the server's commits, or is empty.
	Unfenceable string
	// Hosted is true if the server is of a service that has no fence at all, so that nobody can mend that.
	Hosted bool
	// Unpromotable says why promoting the server would not give a database that commits, or is empty.
	Unpromotable string
}

// Receiver is a replica's link to its primary.
type Receiver struct {
	Running bool
	// Hidden is true when we may not read the link's status. That is not silence.
	Hidden bool
	// Silence is the age of the last message. Timeout is wal_receiver_timeout.
	Silence, Timeout time.Duration
	// Retry is the time between attempts to reconnect.
	Retry time.Duration
	// SenderPosition is the primary's position according to that message.
	SenderPosition uint64
}

// pingSlack is how late the answer to a receiver's ping may be on a healthy link.
const pingSlack = 5 * time.Second

// Hears reports whether the replica may still be in touch with its primary. An idle
// link is pinged after half of the timeout, so less silence than that proves nothing.
func (r Receiver) Hears() bool {
	if !r.Running {
		return false
	}
	return r.Hidden || r.Timeout == 0 || r.Silence <= r.Timeout/2+min(pingSlack, r.Timeout/2)
}

// Alive reports whether the server said anything at all.
func (d Database) Alive() bool { return d.Reached || d.Answered }

// unseen reports whether the sample leaves it open if the server takes writes. An operator can vouch for one that it has stopped.
func (d Database) unseen() bool { return !d.Reached && !d.Fenced }

// Primary reports whether the server answered and is not a replica.
func (d Database) Primary() bool { return d.Reached && !d.Replica }

// Writable reports whether clients can commit on the server.
func (d Database) Writable() bool { return d.Primary() && !d.Fenced }

// Fenceable reports whether the server is a primary that we can fence, or have halted.
func (d Database) Fenceable() bool { return d.Halted || (d.Primary() && d.Unfenceable == "") }

// Drains reports whether a replica has all that a halted primary wrote: its WAL ends with a shutdown that came after the fence.
func (d Database) Drains(primary Database) bool {
	return primary.Halted && d.Final && d.Cluster == primary.Cluster && d.Position > primary.Position
}

// Trigger returns the site's trigger probe.
func (s Site) Trigger() Probe {
	for _, p := range s.Probes {
		if p.Trigger {
			return p
		}
	}
	return Probe{Health: Unknown}
}

// witnesses returns the other probes that are down.
func (s Site) witnesses() []Probe {
	return filter(s.Probes, func(p Probe) bool { return !p.Trigger && p.Health == Down })
}

func (s Site) answered() bool { return s.Database.Alive() || anyAnswered(s.Probes) }

// outsideAnswered reports whether anything outside the active site spoke.
func (r Round) outsideAnswered() bool { return r.Standby.answered() || anyAnswered(r.Canaries) }

func anyAnswered(probes []Probe) bool {
	for _, p := range probes {
		if p.Answered {
			return true
		}
	}
	return false
}

func filter(probes []Probe, keep func(Probe) bool) []Probe {
	var kept []Probe
	for _, p := range probes {
		if keep(p) {
			kept = append(kept, p)
		}
	}
	return kept
}

// describe names the first few probes, with their causes.
func describe(probes []Probe) string {
	const most = 5
	var parts []string
	for _, p := range probes[:min(len(probes), most)] {
		if p.Cause == "" {
			parts = append(parts, p.Name)
		} else {
			parts = append(parts, fmt.Sprintf("%s (%s)", p.Name, p.Cause))
		}
	}
	if len(probes) > most {
		parts = append(parts, fmt.Sprintf("%d more", len(probes)-most))
	}
	return strings.Join(parts, ", ")
}

// span rounds a duration for people.
func span(d time.Duration) time.Duration {
	if d < 10*time.Second {
		return d.Round(10 * time.Millisecond)
	}
	return d.Round(time.Second)
}
