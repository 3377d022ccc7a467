package alert

import (
	"context"
	"crypto/sha256"
	"fmt"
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

func destination(channel Channel) string {
	if addressed, ok := channel.(Addressed); ok {
		return addressed.Destination()
	}
	return ""
}

// fingerprint is too short to confirm a guess at a secret.
func fingerprint(secret string) string { return fmt.Sprintf("%.4x", sha256.Sum256([]byte(secret))) }
