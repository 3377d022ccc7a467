// Package cluster lets several monitors vote, elect one to act, and share their state.
// All agreement is etcd's: a lease for each member, and transactions on one leader key.
package cluster

import (
	"context"
	"time"
)

// Format is the layout of the keys and records below. Members of different formats do not count each other's votes.
const Format = 1

// The keys, below the service's prefix.
const (
	leaderKey     = "leader"
	memberPrefix  = "members/"
	statePrefix   = "state/"
	requestPrefix = "requests/"
	replyPrefix   = "replies/"
	latchKey      = statePrefix + "latch"
	retiredKey    = statePrefix + "retired"
)

// Backend is the little of etcd that a Node uses, with keys relative to one service.
type Backend interface {
	Grant(ctx context.Context, ttl time.Duration) (lease int64, err error)
	// Renew reports false if the lease has ended.
	Renew(ctx context.Context, lease int64) (bool, error)
	Revoke(ctx context.Context, lease int64) error
	// Snapshot reads every key, linearizably. It may reuse the values in known whose revision is unchanged.
	Snapshot(ctx context.Context, known map[string]Entry) (entries map[string]Entry, revision int64, err error)
	// Commit applies the writes if every key in guards has the given revision; zero means absent.
	Commit(ctx context.Context, guards map[string]int64, writes ...Write) (ok bool, revision int64, err error)
	// Alarms names those that are raised. Under any of them etcd can be read, and takes no write.
	Alarms(ctx context.Context) ([]string, error)
	// Notify calls wake after changes, until ctx ends. It is a hint: missing one only delays.
	Notify(ctx context.Context, wake func())
}

// Entry is a key's value.
type Entry struct {
	Value           []byte
	Revision, Lease int64
}

// Write puts a value, or deletes the key if Value is nil.
type Write struct {
	Key   string
	Value []byte
	Lease int64
}
