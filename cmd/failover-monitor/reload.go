package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/spf13/cobra"

	"failover-monitor/internal/api"
	"failover-monitor/internal/monitor"
)

const notReloaded = "not reloaded, so the old configuration is still in use"

// rejectedError is a fault that the daemon has found in its configuration.
type rejectedError struct{ error }

func (a *app) reloadCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "reload",
		Short: "Have the daemon read its configuration again, and say whether it took it",
		Long: `A daemon that rejects the file goes on with the old one, and pages until a reload succeeds; validate only looks.
Exits 0 if the file was taken, 2 if it is invalid, and otherwise 1, as when a change needs a restart.`,
		Example: "  sudo failover-monitor reload",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			outcome, err := a.requestReload(cmd.Context())
			if err != nil {
				return err
			}
			if outcome.Refusal != "" {
				if err = fmt.Errorf("%s: %s", notReloaded, outcome.Refusal); outcome.Invalid {
					return rejectedError{err}
				}
				return err
			}
			fmt.Fprintf(a.out, "Reloaded %s.\n", outcome.Path)
			for _, note := range outcome.Notes {
				a.wrap("But ", note)
			}
			return nil
		},
	}
}

func (a *app) requestReload(ctx context.Context) (api.Reloaded, error) {
	// systemd sets this for the unit's ExecReload.
	if pid, err := strconv.Atoi(os.Getenv("MAINPID")); err == nil && pid > 0 {
		return a.reloadService(ctx, pid)
	}
	c, err := a.locate()
	if err != nil {
		return api.Reloaded{}, fmt.Errorf("%s: %w", notReloaded, err)
	}
	path, err := filepath.Abs(a.source.Path)
	if err != nil {
		return api.Reloaded{}, err
	}
	outcome, err := api.NewClient(c.State.Dir).Reload(ctx, path)
	if errors.Is(err, api.ErrNoDaemon) {
		err = fmt.Errorf("no daemon answers in %s: it is stopped, waits for Vault, or was started with another state.dir; "+
			"systemctl restart failover-monitor starts it with this file", c.State.Dir)
	} else if _, unknown := errors.AsType[*monitor.BadRequestError](err); unknown {
		err = errors.New("what answers is an older daemon, or a command that acts in its place; restart the daemon when no run is under way")
	}
	return outcome, err
}

// reloadService reaches the unit's daemon even if the file no longer says where it is, so that a rejection is paged.
func (a *app) reloadService(ctx context.Context, pid int) (api.Reloaded, error) {
	dirs := filepath.SplitList(os.Getenv("STATE_DIRECTORY"))
	if c, err := a.locate(); err == nil {
		dirs = append(dirs, c.State.Dir)
	}
	for _, dir := range dirs {
		if outcome, err := api.NewClient(dir).Reload(ctx, ""); !errors.Is(err, api.ErrNoDaemon) {
			return outcome, err
		}
	}
	if err := syscall.Kill(pid, syscall.SIGHUP); err != nil {
		return api.Reloaded{}, fmt.Errorf("cannot signal the daemon: %w", err)
	}
	return api.Reloaded{}, errors.New("the daemon has been told to read its file, but does not answer, as when it waits for Vault; for the outcome, see failover-monitor status")
}
