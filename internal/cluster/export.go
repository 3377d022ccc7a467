package cluster

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"failover-monitor/breaker"
)

// Export is a service's latch, journals, pause, events and last drill, each as it is stored.
type Export struct {
	Format  int               `json:"format"`
	Service string            `json:"service"`
	Files   map[string]string `json:"files"`
}

const exportedLatch = "latch"

// shared reports whether a file of the state folder belongs to the service, not to one member.
func shared(name string) bool {
	return slices.Contains([]string{"pause.json", "events.json", "drill.json", "retired"}, name) || (strings.HasPrefix(name, "run-") && filepath.Ext(name) == ".json")
}

// ExportFrom reads the state from a Node or, for a single monitor, from its own disk.
func ExportFrom(disk breaker.Disk, service, latchPath, dir string) (Export, error) {
	export := Export{Format: Format, Service: service, Files: map[string]string{}}
	names, err := disk.List(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return export, err
	}
	paths := map[string]string{exportedLatch: latchPath}
	for _, name := range slices.DeleteFunc(names, func(name string) bool { return !shared(name) }) {
		paths[name] = filepath.Join(dir, name)
	}
	for name, path := range paths {
		if data, err := disk.Read(path); err == nil {
			export.Files[name] = string(data)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return export, err
		}
	}
	return export, nil
}

// Restore writes an export into an etcd that has no state for the service. It may be repeated if it is interrupted.
func (n *Node) Restore(ctx context.Context, service string, export Export) error {
	switch {
	case export.Format != Format:
		return fmt.Errorf("the export has format %d, and this version reads %d; use the version that wrote it", export.Format, Format)
	case export.Service != service:
		return fmt.Errorf("the export is of %q, and this configuration is of %q; use the right file", export.Service, service)
	}
	if err := n.Sync(ctx); err != nil {
		return err
	}
	entries := n.snapshot()
	if leader, running := entries[leaderKey]; running {
		return fmt.Errorf("%s is leading; stop every member first", leader.Value)
	}
	for key, entry := range entries {
		if name, ok := strings.CutPrefix(key, statePrefix); ok && (shared(name) || key == latchKey) && export.Files[name] != string(entry.Value) {
			return fmt.Errorf("etcd already has other state for %q (%s), and a restore never overwrites", service, name)
		}
	}
	// The latch is first in this order, so an interrupted restore errs on the side of latched.
	names := slices.SortedFunc(maps.Keys(export.Files), func(a, b string) int { return len(a) - len(b) })
	for _, name := range names {
		if !shared(name) && name != exportedLatch {
			return fmt.Errorf("the export holds %q, which is not part of a monitor's state; export again", name)
		}
	}
	for _, name := range names {
		ok, err := n.put(ctx, map[string]int64{leaderKey: 0}, Write{Key: statePrefix + name, Value: append([]byte{}, export.Files[name]...)})
		if !ok {
			return errors.Join(errors.New("the restore was interrupted; stop every member, and repeat it"), err)
		}
	}
	return nil
}
