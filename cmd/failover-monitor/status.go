package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"failover-monitor/breaker"
	"failover-monitor/internal/api"
	"failover-monitor/internal/config"
	"failover-monitor/internal/monitor"
	"failover-monitor/internal/terminal"
)

func (a *app) statusCommand() *cobra.Command {
	var asJSON, watch bool
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Say how things are, and what to do next",
		Long: `Asks the daemon, or reads its files if it is not running.

Each probe has a sign for each recent round, the newest at the right: a dot for up, X for down,
x for down on the standby, where that is no alarm, and ? for unknown.

--watch goes on until it is interrupted. It redraws a terminal, and otherwise prints only what
changes. With --json it prints the whole status on one line at each change.`,
		Example: "  failover-monitor status\n  failover-monitor status --watch\n  failover-monitor status --json | jq -r .active_site",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if watch {
				return a.watch(cmd.Context(), asJSON)
			}
			s, err := a.status(cmd.Context())
			if err != nil {
				return err
			}
			if asJSON {
				return terminal.PrintJSON(a.out, s)
			}
			fmt.Fprint(a.out, statusText(s))
			return nil
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.Flags().BoolVarP(&watch, "watch", "w", false, "follow the status")
	return cmd
}

func (a *app) status(ctx context.Context) (monitor.Status, error) {
	c, err := a.locate()
	if err != nil {
		return monitor.Status{}, err
	}
	return a.statusAt(ctx, c)
}

func (a *app) statusAt(ctx context.Context, c *config.Config) (monitor.Status, error) {
	s, err := api.NewClient(c.State.Dir).Status(ctx)
	if !errors.Is(err, api.ErrNoDaemon) {
		return s, err
	}
	m := a.stored(ctx, c)
	defer m.Close()
	if s = m.Status(); breaker.InUse(c.State.Dir) {
		s.Headline, s.Next = "The daemon is running, but does not answer.", "journalctl -u failover-monitor"
		s.Sentence = "It has no control socket: it is starting, is waiting for Vault, or cannot write its state folder."
	}
	return s, nil
}

// stored returns a monitor that only reads the stored state.
func (a *app) stored(ctx context.Context, c *config.Config) *monitor.Monitor {
	options := a.looking(c, a.logger(slog.LevelError))
	var err error
	if options.Cluster, err = reader(ctx, c); err != nil {
		options.Log.Error("showing only this member's own files, because etcd cannot be read", "error", err)
	}
	return monitor.New(outline(c), options)
}
