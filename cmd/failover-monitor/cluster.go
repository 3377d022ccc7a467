package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"failover-monitor/breaker"
	"failover-monitor/internal/api"
	"failover-monitor/internal/cluster"
	"failover-monitor/internal/config"
	"failover-monitor/internal/monitor"
	"failover-monitor/internal/report"
	"failover-monitor/internal/terminal"
)

var errNoCluster = usageError{errors.New("this is a single monitor; the configuration has no [cluster]")}

// node returns this process's part in the cluster, or nil for a single monitor. Its connection ends with the process.
func node(c *config.Config, part cluster.Part) *cluster.Node {
	k := c.Cluster
	if k == nil {
		return nil
	}
	return cluster.New(cluster.NewEtcd(c.Name, k.Etcd, k.Username, k.Password, k.TLS), cluster.Config{
		Member: k.Member, Voters: k.Voters, Lease: k.Lease, Version: buildVersion(), Part: part, Local: breaker.OS{}, LatchPath: c.State.Breaker,
	})
}

// reader returns a node that has tried to read etcd once. If that failed, it reads this member's mirror.
func reader(ctx context.Context, c *config.Config) (*cluster.Node, error) {
	n := node(c, cluster.Reader)
	if n == nil {
		return nil, nil
	}
	n.Publish(cluster.Report{Plan: c.Digest()})
	return n, n.Sync(ctx)
}

func (a *app) clusterCommand(transfer *cobra.Command) *cobra.Command {
	var asJSON bool
	list := &cobra.Command{
		Use: "list", Short: "Show the members and their votes", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return a.listMembers(cmd.Context(), asJSON) },
	}
	list.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	export := &cobra.Command{
		Use: "export", Short: "Print the breaker, the journals, the pause and the events", Args: cobra.NoArgs,
		Long:    "Reads etcd or, for a single monitor, its own files. The export holds no secret.",
		Example: "  failover-monitor cluster export > state.json",
		RunE:    func(cmd *cobra.Command, _ []string) error { return a.export(cmd.Context()) },
	}
	restore := &cobra.Command{
		Use: "restore FILE", Short: "Write an export into an etcd that has no state for this service", Args: cobra.ExactArgs(1),
		Long:    "Every member must be stopped. It never overwrites.",
		Example: "  failover-monitor cluster restore state.json",
		RunE:    func(cmd *cobra.Command, args []string) error { return a.restore(cmd.Context(), args[0]) },
	}
	cmd := &cobra.Command{Use: "cluster", Short: "See and manage a cluster of monitors", Args: cobra.NoArgs, RunE: list.RunE}
	cmd.AddCommand(list, transfer, export, restore)
	return cmd
}

func (a *app) listMembers(ctx context.Context, asJSON bool) error {
	s, err := a.status(ctx)
	switch {
	case err != nil:
		return err
	case s.Cluster == nil:
		return errNoCluster
	case asJSON:
		return terminal.PrintJSON(a.out, s.Cluster)
	}
	table := tabwriter.NewWriter(a.out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "MEMBER\tVOTER\tLEADER\tVERSION\tVERDICT\tLAST CONTACT\t")
	for _, m := range s.Cluster.Members {
		contact, note := "-", ""
		if !m.Vote.At.IsZero() {
			contact = report.Duration(max(0, time.Since(m.Vote.At))) + " ago"
		}
		if m.Differs != "" {
			note = "its " + m.Differs + " differs from this member's"
		}
		yes := map[bool]string{true: "yes", false: "no"}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%s\n", m.Name, yes[m.Voter], yes[m.Leader], a.scrubber.Clean(cmp.Or(m.Version, "-")), verdictOf(m), contact, note)
	}
	if err := table.Flush(); err != nil || s.Cluster.Error == "" {
		return err
	}
	return errors.New("cannot use etcd: " + s.Cluster.Error)
}

func verdictOf(m cluster.Member) string {
	switch {
	case !m.Present:
		return "absent"
	case m.Vote.Down:
		return "DOWN"
	}
	return cmp.Or(m.Vote.Reason, "starting")
}

// checkCluster adds whether enough voters could agree. The daemon's view is better: it knows which votes are fresh.
func checkCluster(ctx context.Context, c *config.Config, n *cluster.Node, r *monitor.Readiness) {
	view := n.View()
	if warning := c.Cluster.Warning(); warning != "" {
		r.Add(monitor.Warn, "cluster", warning, "Use three or five.")
	}
	s, err := api.NewClient(c.State.Dir).Status(ctx)
	able := 0
	for _, m := range view.Members {
		if err == nil && s.Cluster != nil {
			seen, _ := s.Cluster.Member(m.Name)
			m.Present = m.Present && seen.Fresh
		}
		switch {
		case !m.Voter || view.Error != "":
		case !m.Present:
			r.Add(monitor.Warn, "cluster", m.Name+" is absent, or has no fresh vote", "Start it, or repair its path to etcd.")
		case m.Differs != "":
			r.Add(monitor.Warn, "cluster", fmt.Sprintf("the %s of %s differs from this one", m.Differs, m.Name), "Give every member the same plan and a compatible version.")
		default:
			able++
		}
	}
	text := fmt.Sprintf("%d voters could agree, and %d must", able, view.Needed)
	if able < view.Needed {
		r.Add(monitor.Fail, "no_quorum", cmp.Or(view.Error, text), "See failover-monitor cluster list.")
	} else {
		r.Add(monitor.Pass, "cluster", text, "")
	}
}

func (a *app) export(ctx context.Context) error {
	c, _, err := a.load(ctx)
	if err != nil {
		return err
	}
	var disk breaker.Disk = breaker.OS{}
	if n, err := reader(ctx, c); err != nil && !errors.Is(err, cluster.ErrAlarm) {
		return fmt.Errorf("cannot read etcd: %w", err)
	} else if n != nil {
		disk = n
	}
	export, err := cluster.ExportFrom(disk, c.Name, c.State.Breaker, c.State.Dir)
	if err != nil {
		return err
	}
	return terminal.PrintJSON(a.out, export)
}

func (a *app) restore(ctx context.Context, path string) error {
	c, _, err := a.load(ctx)
	if err != nil {
		return err
	}
	if c.Cluster == nil {
		return errNoCluster
	}
	var export cluster.Export
	data, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(data, &export)
	}
	if err != nil {
		return usagef("cannot read the export: %w; it must be the output of failover-monitor cluster export", err)
	}
	if err := node(c, cluster.Reader).Restore(ctx, c.Name, export); err != nil {
		return err
	}
	fmt.Fprintf(a.out, "Restored %d files. Start the members.\n", len(export.Files))
	return nil
}
