package rejoin

import (
	"context"
	"os"
	"path/filepath"
	"strings"
)

// hasWAL reports whether a replica could get the source's WAL at a place: from the source, or by this host's restore_command.
func (r *run) hasWAL(ctx context.Context, at lsn) (bool, error) {
	name := r.source.history.segment(at, r.source.segmentSize())
	if first, err := r.source.walFile(ctx, name, 0, 1); first != nil || err != nil || at >= r.source.position {
		return err == nil, err
	}
	return r.restore(ctx, name) != nil, ctx.Err()
}

// fetchWAL returns a whole file, from the source or the archive, or nil.
func (r *run) fetchWAL(ctx context.Context, name string) ([]byte, error) {
	const piece = 16 << 20
	var all []byte
	for {
		part, err := r.source.walFile(ctx, name, lsn(len(all)), piece)
		switch all = append(all, part...); {
		case err != nil:
			return nil, err
		case part == nil:
			return r.restore(ctx, name), ctx.Err()
		case len(part) < piece:
			return all, nil
		}
	}
}

// restore runs restore_command as the server would, and returns the file or nil.
func (r *run) restore(ctx context.Context, name string) []byte {
	command, _ := r.tools.setting("restore_command")
	if command == "" {
		return nil
	}
	dir, err := os.MkdirTemp("", "failover-guard")
	if err != nil {
		return nil
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, name)
	cmd := r.tools.command("/bin/sh", "-c", strings.NewReplacer("%%", "%", "%f", name, "%p", path, "%r", strings.Repeat("0", len(name))).Replace(command))
	if cmd.Dir = r.DataDir; r.tools.run(ctx, "asking the archive for "+name, cmd) != nil {
		return nil
	}
	file, _ := os.ReadFile(path)
	return file
}
