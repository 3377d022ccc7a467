package main

import (
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/spf13/cobra"

	"failover-monitor/internal/duration"
	"failover-monitor/internal/guard"
)

func (a *app) permitCommand() *cobra.Command {
	var wait time.Duration
	var unit string
	cmd := &cobra.Command{
		Use:   "permit",
		Short: "Exit 0 if PostgreSQL may start now, and 1 if not",
		Long: `A replica may always start, and a primary while it has the lease. After a refusal the guard starts the server once it may.
The packages run this before PostgreSQL's unit. Put it first in any other script that starts the server.`,
		Example: "  failover-guard permit --wait 10s && pg_ctl start",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			// Installing the package must stop nothing.
			if _, err := os.Lstat(a.source.Path); errors.Is(err, fs.ErrNotExist) && !cmd.Flags().Changed("config") {
				return nil
			}
			c, err := a.locate()
			if err != nil || !guard.Guards(c, unit) {
				return err
			}
			return guard.Permit(cmd.Context(), c, wait)
		},
	}
	cmd.Flags().Var((*duration.Flag)(&wait), "wait", "how long to wait for a lease that may come, as after a boot")
	cmd.Flags().StringVar(&unit, "unit", "", "the systemd `unit` that is starting; that of another cluster on this machine is let through")
	return cmd
}

func (a *app) startCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "start",
		Short: "Start PostgreSQL, if it may",
		Long:  "failover-guard-start.service runs this as root when the guard asks, so that the server gets its own unit and not the guard's sandbox.",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			c, err := a.locate()
			if err != nil {
				return err
			}
			return guard.StartServer(c)
		},
	}
}
