package alert

import (
	"context"
	"crypto/sha256"
	"fmt"
	"time"
)

// Channel is one way to reach people.
type Channel interface {
	Name() string
	Takes(Action) bool
	// Send makes one attempt. An *actions.Failure says whether and when to make another.
	Send(context.Context, Message) error
}

// Addressed is a Channel that can tell when it has been pointed somewhere else.
type Addressed interface {
	// Destination changes with the URL or the key. It is stored, so it must give neither away.
	Destination() string
}

// Prober is a Channel that can be tried without telling anybody anything.
type Prober interface {
	// Probe fails if messages would not arrive. Otherwise it words what it has shown, if anything, and what it has not.
	Probe(context.Context) (proven, unproven string, err error)
}

// Peer is a Channel with equals. Each has its own queue, and people are reached while any of them takes messages.
type Peer interface {
	Group() string
}

// forgetful is a Channel that knows a page by its urgency and runbook as well as its key, and loses it at a restart.
type forgetful interface {
	refreshEvery() time.Duration
}

// unawaited is a Channel that a run does not wait for.
type unawaited interface {
	unawaited()
}

// Group is the name that a channel shares with its peers, or else its own.
func Group(channel Channel) string {
	if peer, ok := channel.(Peer); ok {
		return peer.Group()
	}
	return channel.Name()
}

func destination(channel Channel) string {
	if addressed, ok := channel.(Addressed); ok {
		return addressed.Destination()
	}
	return ""
}

// fingerprint is too short to confirm a guess at a secret.
func fingerprint(secret string) string { return fmt.Sprintf("%.4x", sha256.Sum256([]byte(secret))) }
