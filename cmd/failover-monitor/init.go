package main

import (
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"

	"failover-monitor/breaker"
)

var (
	//go:embed starter/monitor.toml
	starterConfig []byte
	//go:embed starter/monitor.env
	starterEnv []byte
)

const serviceUser = "monitor"

func (a *app) initCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "init",
		Short:   "Write a starting configuration and env file",
		Long:    "Writes the file that --config names, in observe mode, and its env file. It never overwrites either.",
		Example: "  sudo failover-monitor init\n  failover-monitor init --config ./monitor.toml",
		Args:    cobra.NoArgs,
		RunE:    func(*cobra.Command, []string) error { return a.writeStarter() },
	}
}

func (a *app) writeStarter() error {
	path, envPath := a.source.Path, a.source.EnvPath()
	if filepath.Clean(path) == filepath.Clean(envPath) {
		return usagef("the configuration and the env file would both be %s; name another with --config or --env-file", path)
	}
	if me, err := user.Current(); err == nil && me.Username == serviceUser {
		return errors.New("the service must not own its configuration, or it could replace it; run init as root")
	}
	if _, err := os.Lstat(path); err == nil {
		return fmt.Errorf("%s exists, so nothing was written; edit it, or name a new file with --config", path)
	}
	// The configuration comes last, so that after a failure init can be run again.
	switch err := createShared(envPath, starterEnv); {
	case errors.Is(err, fs.ErrExist):
		fmt.Fprintln(a.out, "Kept", envPath)
	case err != nil:
		return err
	default:
		fmt.Fprintln(a.out, "Wrote", envPath)
	}
	if err := createShared(path, starterConfig); err != nil {
		return err
	}
	fmt.Fprintf(a.out, "Wrote %s\nEdit both. Then failover-monitor check says what is still missing.\n", path)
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
