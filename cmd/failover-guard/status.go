package main

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"failover-monitor/internal/guard"
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/terminal"
)

func (a *app) statusCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "Show the role, the lease, its grantors, and why the server is stopped",
		Long:    "Reads the guard's files and the data folder, so it works with the daemon down too.",
		Example: "  sudo failover-guard status\n  failover-guard status --json | jq .grantors",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			local, err := a.open()
			if err != nil {
				return err
			}
			if asJSON {
				return terminal.PrintJSON(os.Stdout, local.Status())
			}
			printStatus(local.Status())
			return nil
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func printStatus(s guard.Status) {
	field := func(name, text string) {
		if text != "" {
			terminal.Wrap(os.Stdout, fmt.Sprintf("%-10s ", name), text)
		}
	}
	fmt.Printf("%s: %s\n\n", s.Site, s.Summary())
	field("server", fmt.Sprintf("%s, %s; cluster %s, timeline %d", cmp.Or(s.Role, "none"), s.Server, cmp.Or(s.Cluster, "none"), s.Timeline))
	if s.Holder == "" {
		field("lease", "the monitor has not been heard from; see that this site has guard = ... in monitor.toml")
	} else {
		field("lease", fmt.Sprintf("belongs to %s; lasts %gs from each grant", s.Holder, s.LengthSeconds))
	}
	if s.Holder == s.Site {
		field("grantors", cmp.Or(strings.Join(s.Grantors, " and "), "NONE")+map[int]string{1: " alone, so one more loss stops the server"}[len(s.Grantors)])
	}
	field("peer", s.PeerError)
	field("error", s.Error)
	field("rejoin", s.Rejoin)
	if r := s.Rescue; r != nil && r.Folder != "" {
		field("rescue", fmt.Sprintf("%s, made %s ago; lost transactions: %d%s", r.Folder, wire.Duration(r.AgeSeconds).Round(time.Second), r.Transactions, map[bool]string{true: "; INCOMPLETE"}[r.Incomplete]))
	}
	if s.Daemon {
		field("daemon", "running, version "+s.Version)
	} else {
		field("daemon", "NOT running; start it with: systemctl start failover-guard")
	}
	switch {
	case s.Stopped == "":
	case s.Holder != "" && s.Holder != s.Site:
		field("next", "Rebuild this server as a replica of "+s.Holder+", with: failover-guard rejoin")
	default:
		field("next", "It starts again by itself with the first grant. If this site is the sole survivor: failover-guard override --for 1h")
	}
}
