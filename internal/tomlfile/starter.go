package tomlfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"syscall"

	"failover-monitor/breaker"
)

// Starter is what init writes.
type Starter struct {
	Config, Env []byte
	// Others are files that the configuration names, to go beside it.
	Others map[string][]byte
	// Service is the user who must not own the files, and Next says what to do with them.
	Service, Next string
}

// Distinct fails if the configuration and the env file are one.
func (s Source) Distinct() error {
	if filepath.Clean(s.Path) == filepath.Clean(s.EnvPath()) {
		return fmt.Errorf("the configuration and the env file would both be %s; name another with --config or --env-file", s.Path)
	}
	return nil
}

// Start writes a starting configuration and env file. It overwrites nothing.
func (s Source) Start(out io.Writer, starter Starter) error {
	path, envPath := s.Path, s.EnvPath()
	if me, err := user.Current(); err == nil && me.Username == starter.Service {
		return errors.New("the service must not own its configuration, or it could replace it; run init as root")
	}
	if _, err := os.Lstat(path); err == nil {
		return fmt.Errorf("%s exists, so nothing was written; edit it, or name a new file with --config", path)
	}
	// The configuration comes last, so that after a failure init can be run again.
	files := map[string][]byte{envPath: starter.Env}
	for name, data := range starter.Others {
		files[filepath.Join(filepath.Dir(path), name)] = data
	}
	for _, file := range slices.Sorted(maps.Keys(files)) {
		switch err := createShared(file, files[file]); {
		case errors.Is(err, fs.ErrExist):
			fmt.Fprintln(out, "Kept", file)
		case err != nil:
			return err
		default:
			fmt.Fprintln(out, "Wrote", file)
		}
	}
	if err := createShared(path, starter.Config); err != nil {
		return err
	}
	fmt.Fprintf(out, "Wrote %s\n%s\n", path, starter.Next)
	return nil
}

// createShared makes a new file that only its owner can change. Root's gets the folder's group, so that the service can read it.
func createShared(path string, data []byte) error {
	dir := filepath.Dir(path)
	err := os.MkdirAll(dir, 0o750)
	if err == nil {
		err = breaker.OS{}.Create(path, data)
	}
	var folder syscall.Stat_t
	if err == nil && os.Geteuid() == 0 && syscall.Stat(dir, &folder) == nil {
		err = os.Lchown(path, -1, int(folder.Gid))
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		err = errno // Its own text names a temporary file.
	}
	if err != nil {
		return fmt.Errorf("cannot write %s: %w; use sudo, or name another place with --config", path, err)
	}
	return nil
}
