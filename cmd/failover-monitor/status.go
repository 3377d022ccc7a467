package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"failover-monitor/breaker"
	"failover-monitor/internal/api"
	"failover-monitor/internal/config"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor"
	"failover-monitor/internal/report"
	"failover-monitor/internal/scrub"
	"failover-monitor/internal/terminal"
)

func (a *app) statusCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "Say why the monitor is or is not acting",
		Long:    "Asks the daemon, or reads its files if it is not running.",
		Example: "  failover-monitor status\n  failover-monitor status --json | jq -r .active_site",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			s, err := a.status(cmd.Context())
			if err != nil {
				return err
			}
			if asJSON {
				return terminal.PrintJSON(a.out, s)
			}
			a.printStatus(s)
			return nil
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func (a *app) status(ctx context.Context) (monitor.Status, error) {
	c, err := a.locate()
	if err != nil {
		return monitor.Status{}, err
	}
	s, err := api.NewClient(c.State.Dir).Status(ctx)
	if !errors.Is(err, api.ErrNoDaemon) {
		return s, err
	}
	m := a.stored(ctx, c)
	defer m.Close()
	if s = m.Status(); breaker.InUse(c.State.Dir) {
		s.Sentence = "The daemon is running but has no control socket: it is waiting for Vault, or cannot write its state folder. " +
			"See journalctl -u failover-monitor."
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

func (a *app) printStatus(s monitor.Status) {
	field := func(name, text string) { a.wrap(fmt.Sprintf("%-12s ", name), text) }
	fmt.Fprintf(a.out, "%s: %s (%s)\n", s.Name, s.State, s.Reason)
	a.wrap("", s.Sentence)
	fmt.Fprintln(a.out)

	for _, site := range s.Sites {
		field(site.Name, describeSite(site))
		if site.Guard != nil {
			field("  guard", site.Guard.Summary)
		}
	}
	if s.LagSeconds != nil {
		field("lag", "at most "+report.Duration(time.Duration(*s.LagSeconds*float64(time.Second))))
	}
	if c := s.Cluster; c != nil {
		votes := []string{fmt.Sprintf("leader %s; a failover needs %d votes", cmp.Or(c.Leader, "NONE"), c.Needed)}
		for _, m := range c.Members {
			if m.Differs != "" {
				votes = append(votes, fmt.Sprintf("%s has another %s", m.Name, m.Differs))
			} else if m.Voter {
				votes = append(votes, m.Name+" "+verdictOf(m))
			}
		}
		field("cluster", strings.Join(votes, "; "))
	}
	field("breaker", describeBreaker(s.Breaker))
	if s.Pause != nil {
		field("pause", fmt.Sprintf("until %s, by %s: %s", stamp(s.Pause.Until), s.Pause.By, s.Pause.Reason))
	}
	if r := s.Readiness; r != nil && r.Ready {
		text := "ready at " + stamp(r.At)
		if n := len(r.Unproven); n > 0 {
			text += fmt.Sprintf("; %d not proven, which failover-monitor check lists", n)
		}
		field("readiness", text)
	} else if r != nil {
		field("readiness", "NOT ready at "+stamp(r.At)+"; run failover-monitor check")
	}
	if s.LastDrill != nil {
		field("drill", s.LastDrill.Summary(s.At))
	} else {
		field("drill", "none yet")
	}
	if s.LastRound.IsZero() && !s.Daemon {
		field("daemon", "not running; this is from its files")
	} else if !s.LastRound.IsZero() {
		field("daemon", fmt.Sprintf("mode %s; last round %s ago", s.Mode, report.Duration(s.At.Sub(s.LastRound))))
	}
	if s.Run != nil {
		var steps []string
		for _, step := range s.Run.Steps {
			steps = append(steps, fmt.Sprintf("%s %s", step.Name, step.Status))
		}
		field("run", fmt.Sprintf("%s, %s: %s", s.Run.ID, report.Outcome(*s.Run), strings.Join(steps, ", ")))
	}
	const mostPages = 4
	for _, page := range s.Pages[max(0, len(s.Pages)-mostPages):] {
		field("open page", scrub.Cut(page.Summary, 170))
		if page.Key == string(s.Reason) || strings.Contains(page.Key, "/step/") {
			field("", "-> "+page.Cure)
		}
	}
	if more := len(s.Pages) - mostPages; more > 0 {
		field("", fmt.Sprintf("and %d older; --json lists all", more))
	}
}

func describeSite(site monitor.SiteStatus) string {
	const most = 4
	parts := []string{"standby"}
	if site.Active {
		parts[0] = "ACTIVE"
	}
	if site.Database != "" {
		parts = append(parts, "postgres "+site.Database)
	}
	var others []string
	up := 0
	for _, p := range site.Probes {
		switch {
		case p.State == decide.Up:
			up++
		case p.Cause != "":
			others = append(others, fmt.Sprintf("%s %s (%s)", p.Name, p.State, scrub.Cut(p.Cause, 60)))
		}
	}
	if up+len(others) > 0 {
		parts = append(parts, fmt.Sprintf("%d of %d probes up", up, len(site.Probes)))
	}
	return strings.Join(append(parts, others[:min(len(others), most)]...), "; ")
}

func describeBreaker(b monitor.BreakerStatus) string {
	switch {
	case !b.Latched:
		return "clear"
	case b.Since.IsZero():
		return "LATCHED (" + b.Path + ")"
	}
	return fmt.Sprintf("LATCHED since %s (%s)", stamp(b.Since), b.Path)
}
