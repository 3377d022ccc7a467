package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"failover-monitor/internal/api"
	"failover-monitor/internal/config"
	"failover-monitor/internal/monitor"
	"failover-monitor/internal/terminal"
)

func (a *app) checkCommand() *cobra.Command {
	var asJSON, testPage bool
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Say whether a failover would work right now",
		Long: `Tests every hold against a simulated outage, plans every step, compares the sites, and tries each channel without posting.
It reads the configuration on disk, so it also tests an edit before a reload. It changes no setting and no data.
Exits 1 if a failover would be held, a step would fail or a channel is dead. Warnings, and what it lists as not proven, do not fail it.`,
		Example: "  sudo -u monitor failover-monitor check\n  failover-monitor check --json\n  failover-monitor check --test-page",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			readiness, err := a.check(cmd.Context(), testPage)
			if err != nil {
				return err
			}
			if asJSON {
				err = terminal.PrintJSON(a.out, readiness)
			} else {
				a.printReadiness(readiness)
			}
			if err == nil && !readiness.Ready {
				err = errReported
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.Flags().BoolVar(&testPage, "test-page", false, "also send a real page to each channel")
	return cmd
}

func (a *app) check(ctx context.Context, testPage bool) (monitor.Readiness, error) {
	c, e, err := a.load(ctx)
	if err != nil {
		return monitor.Readiness{}, err
	}
	options := a.looking(c, a.logger(slog.LevelError))
	options.Writable = func() error { return writable(*c) }
	options.Cluster, _ = reader(ctx, c) // checkCluster reports it.
	m := monitor.New(e, options)
	defer m.Close()
	readiness := m.Check(ctx)
	if c.Cluster != nil {
		checkCluster(ctx, c, options.Cluster, &readiness)
	}

	switch s, err := api.NewClient(c.State.Dir).Status(ctx); {
	case err != nil:
		readiness.Add(monitor.Warn, "daemon", err.Error(), "Nothing fails over automatically unless it runs: systemctl start failover-monitor")
	case s.StorageError != "":
		// The service has its own user and sandbox, so our own write test does not speak for it.
		readiness.Add(monitor.Fail, "daemon", s.StorageError, "Free space or repair the permissions; systemd-tmpfiles --create restores them.")
	default:
		readiness.Add(monitor.Pass, "daemon", fmt.Sprintf("running, in the state %s", s.State), "")
		// Only a real page shows that a key is refused, and the daemon may have sent one.
		for _, page := range s.Pages {
			if strings.Contains("/"+page.Key, "/"+monitor.ChannelKey+"/") {
				readiness.Add(monitor.Fail, "daemon", page.Summary, page.Cure)
			}
		}
	}
	if testPage {
		readiness.TestPage(ctx, e.Channels, terminal.Whoami(), a.scrubber.Clean)
	}
	return readiness, nil
}

// writable tests the state folder or, if the daemon has yet to create it, the folder that will hold it.
func writable(c config.Config) error {
	for {
		if _, err := os.Stat(c.State.Dir); !errors.Is(err, fs.ErrNotExist) {
			return store(&c).Writable()
		}
		c.State.Dir = filepath.Dir(c.State.Dir)
	}
}

func (a *app) printReadiness(r monitor.Readiness) {
	width, counts := 0, map[monitor.Level]int{}
	for _, f := range r.Findings {
		width = max(width, len(f.Subject))
		counts[f.Level]++
	}
	for _, gap := range r.Unproven {
		width = max(width, len(gap.Subject))
	}
	for _, f := range r.Findings {
		level := string(f.Level)
		if f.Level == monitor.Fail {
			level = "FAIL"
		}
		label := fmt.Sprintf("%-7s  %-*s  ", level, width, f.Subject)
		a.wrap(label, f.Text)
		if f.Cure != "" {
			a.wrap(strings.Repeat(" ", len(label))+"-> ", f.Cure)
		}
	}
	if len(r.Unproven) > 0 {
		fmt.Fprintln(a.out, "\nNot proven, and so neither passed nor failed:")
	}
	for _, gap := range r.Unproven {
		a.wrap(fmt.Sprintf("%-7s  %-*s  ", "?", width, gap.Subject), gap.Text)
	}
	verdict := "Ready"
	if !r.Ready {
		verdict = "NOT ready"
	}
	fmt.Fprintf(a.out, "\n%s to fail over from %s to %s. Failures: %d. Warnings: %d.\n", verdict, r.From, r.To, counts[monitor.Fail], counts[monitor.Warn])
}
