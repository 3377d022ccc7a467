package breaker

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/google/renameio/v2"
)

// Disk is the storage under a Breaker. A write that returns nil has reached stable
// storage, and a write that is interrupted leaves the old content or the new, whole.
type Disk interface {
	// Read fails with fs.ErrNotExist only if there is nothing at all at path.
	Read(path string) ([]byte, error)
	// Create fails with fs.ErrExist if there is anything at path.
	Create(path string, data []byte) error
	Replace(path string, data []byte) error
	// Remove succeeds if there is nothing at path.
	Remove(path string) error
	// List returns the names in a folder, sorted.
	List(dir string) ([]string, error)
}

const (
	fileMode = 0o640
	maxFile  = 8 << 20
)

// OS is the Disk made of this machine's files.
type OS struct {
	// OwnedLike names a folder. Files that root writes get its owner, so that a
	// command run with sudo leaves nothing that the service cannot read or replace.
	OwnedLike string
}

// Read implements Disk.
func (OS) Read(path string) ([]byte, error) {
	info, err := os.Lstat(path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, maxFile))
}

// Create implements Disk.
func (d OS) Create(path string, data []byte) error {
	return d.write(path, data, func(pending *renameio.PendingFile) error {
		if err := pending.Sync(); err != nil {
			return err
		}
		return os.Link(pending.Name(), path)
	})
}

// Replace implements Disk.
func (d OS) Replace(path string, data []byte) error {
	return d.write(path, data, (*renameio.PendingFile).CloseAtomicallyReplace)
}

func (d OS) write(path string, data []byte, publish func(*renameio.PendingFile) error) error {
	dir := filepath.Dir(path)
	pending, err := renameio.NewPendingFile(path, renameio.WithTempDir(dir), renameio.WithStaticPermissions(fileMode))
	if err != nil {
		return err
	}
	defer func() { _ = pending.Cleanup() }()
	if err := d.handOver(pending.File); err != nil {
		return err
	}
	if _, err := pending.Write(data); err != nil {
		return err
	}
	if err := publish(pending); err != nil {
		return err
	}
	return syncDir(dir)
}

func (d OS) handOver(file *os.File) error {
	if os.Geteuid() != 0 || d.OwnedLike == "" {
		return nil
	}
	info, err := os.Stat(d.OwnedLike)
	if err != nil {
		return err
	}
	if owner, ok := info.Sys().(*syscall.Stat_t); ok {
		return file.Chown(int(owner.Uid), int(owner.Gid))
	}
	return nil
}

// Remove implements Disk.
func (OS) Remove(path string) error {
	err := os.Remove(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return syncDir(filepath.Dir(path))
}

// List implements Disk.
func (OS) List(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	names := make([]string, len(entries))
	for i, entry := range entries {
		names[i] = entry.Name()
	}
	return names, err
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// ReadOnly returns a Disk that reads from disk and discards every write.
func ReadOnly(disk Disk) Disk { return readOnly{disk} }

type readOnly struct{ Disk }

func (readOnly) Create(string, []byte) error  { return nil }
func (readOnly) Replace(string, []byte) error { return nil }
func (readOnly) Remove(string) error          { return nil }
