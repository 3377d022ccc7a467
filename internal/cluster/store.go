package cluster

import (
	"context"
	"encoding/json"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"failover-monitor/breaker"
)

// keptRetired is how many past latches are remembered, for members that were away when they ended.
const keptRetired = 200

// A Node is the breaker.Disk of the state that members share. Reads come from its copy.
// Only the leader can write, and each write proves that it still is.

func (n *Node) key(path string) string {
	if path == n.LatchPath {
		return latchKey
	}
	return statePrefix + filepath.Base(path)
}

func (n *Node) snapshot() map[string]Entry {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.entries
}

// Stamp changes whenever the shared state does. It is zero while etcd cannot be read.
func (n *Node) Stamp() (stamp [3]int64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.err != nil {
		return stamp
	}
	stamp[0] = n.lease
	for key, entry := range n.entries {
		if strings.HasPrefix(key, statePrefix) {
			stamp[1], stamp[2] = stamp[1]+1, max(stamp[2], entry.Revision)
		}
	}
	return stamp
}

// Read implements breaker.Disk.
func (n *Node) Read(path string) ([]byte, error) {
	entries := n.snapshot()
	if entries == nil {
		return n.Local.Read(path)
	}
	if entry, ok := entries[n.key(path)]; ok {
		return entry.Value, nil
	}
	return nil, fs.ErrNotExist
}

// List implements breaker.Disk.
func (n *Node) List(dir string) (names []string, err error) {
	entries := n.snapshot()
	if entries == nil {
		return n.Local.List(dir)
	}
	for _, key := range slices.Sorted(maps.Keys(entries)) {
		if name, ok := strings.CutPrefix(key, statePrefix); ok {
			names = append(names, name)
		}
	}
	return names, nil
}

// Create implements breaker.Disk. The leader is the only writer, so its copy is exact.
func (n *Node) Create(path string, data []byte) error {
	if _, exists := n.snapshot()[n.key(path)]; exists {
		return fs.ErrExist
	}
	return n.Replace(path, data)
}

// Remove implements breaker.Disk.
func (n *Node) Remove(path string) error { return n.Replace(path, nil) }

// Replace implements breaker.Disk. A latch that it ends is recorded as retired in the same transaction.
func (n *Node) Replace(path string, data []byte) error {
	writes := []Write{{Key: n.key(path), Value: data}}
	if old, latched := n.snapshot()[latchKey]; latched && path == n.LatchPath && (data == nil || identity(old.Value) != identity(data)) {
		retired := append(n.retired(), identity(old.Value))
		value, _ := json.Marshal(retired[max(0, len(retired)-keptRetired):])
		writes = append(writes, Write{Key: retiredKey, Value: value})
	}
	return n.write(context.Background(), writes...)
}

func identity(data []byte) string {
	var latch breaker.Latch
	_ = json.Unmarshal(data, &latch) // One that cannot be read has the empty identity.
	return identityOf(latch)
}

func identityOf(latch breaker.Latch) string {
	return latch.Run + "@" + strconv.FormatInt(latch.At.UnixNano(), 10)
}

func (n *Node) retired() (identities []string) {
	_ = json.Unmarshal(n.snapshot()[retiredKey].Value, &identities) // Absent until the first reset.
	return identities
}

// Offer is a latch from a member's own disk: one made by hand, by a failover
// without the cluster, or mirrored from an etcd that has since been lost.
type Offer struct {
	Latch breaker.Latch `json:"latch"`
	// Journal is the run that the latch names, if the member has it.
	Journal json.RawMessage `json:"journal,omitempty"`
}

// Lacks reports whether the cluster should take a latch over: it has never ended it, and has no newer one.
// A member removes its breaker file only when this is false, so losing etcd cannot arm a cluster.
func (n *Node) Lacks(latch breaker.Latch) bool {
	if slices.Contains(n.retired(), identityOf(latch)) {
		return false
	}
	entry, latched := n.snapshot()[latchKey]
	var shared breaker.Latch
	return !latched || (json.Unmarshal(entry.Value, &shared) == nil && latch.Run != "" && latch.At.After(shared.At))
}
