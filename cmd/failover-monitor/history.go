package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"failover-monitor/actions"
	"failover-monitor/internal/config"
	"failover-monitor/internal/monitor"
	"failover-monitor/internal/report"
	"failover-monitor/internal/terminal"
)

func (a *app) historyCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "history [RUN]",
		Short: "List past runs and who did what, or print one run as an incident report",
		Long: `With no argument, lists runs and commands, newest first. With a run's ID, or "last", prints that run in Markdown;
for the failback of a drill, the whole drill.`,
		Example: "  failover-monitor history\n  failover-monitor history last > incident.md",
		Args:    cobra.MaximumNArgs(1),
		ValidArgsFunction: a.complete(func(c *config.Config) []string {
			ids := []string{"last"}
			for _, run := range a.history(context.Background(), c).Runs {
				ids = append(ids, run.ID)
			}
			return ids
		}),
		RunE: func(cmd *cobra.Command, args []string) error {
			c, err := a.locate()
			if err != nil {
				return err
			}
			history := a.history(cmd.Context(), c)
			for _, problem := range history.Unreadable {
				fmt.Fprintln(a.err, "left out:", problem)
			}
			switch {
			case len(args) == 1:
				return a.printReport(c, history, args[0], asJSON)
			case asJSON:
				return terminal.PrintJSON(a.out, history)
			}
			a.printHistory(history)
			return nil
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func (a *app) history(ctx context.Context, c *config.Config) monitor.History {
	m := a.stored(ctx, c)
	defer m.Close()
	return m.History()
}

// complete offers words that depend on the configuration.
func (a *app) complete(words func(*config.Config) []string) cobra.CompletionFunc {
	return func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
		c, err := a.locate()
		if err != nil {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		return words(c), cobra.ShellCompDirectiveNoFileComp
	}
}

func (a *app) printHistory(history monitor.History) {
	if len(history.Runs)+len(history.Events) == 0 {
		fmt.Fprintln(a.out, "Nothing has happened yet.")
	}
	if len(history.Runs) > 0 {
		fmt.Fprintln(a.out, "Runs")
	}
	for _, run := range history.Runs {
		a.wrap(fmt.Sprintf("  %s  %-10s  ", run.ID, report.Outcome(run)), fmt.Sprintf("%s. %s", report.Title(run), report.Cause(run)))
	}
	if len(history.Events) > 0 {
		fmt.Fprintln(a.out, "Commands")
	}
	for _, e := range history.Events {
		a.wrap(fmt.Sprintf("  %s  %-10s  ", stamp(e.At), e.Command), fmt.Sprintf("%s: %q. %s", e.By, e.Reason, e.Detail))
	}
}

// findRun returns the newest that matches.
func findRun(history monitor.History, match func(actions.Run) bool) (actions.Run, bool) {
	if i := slices.IndexFunc(history.Runs, match); i >= 0 {
		return history.Runs[i], true
	}
	return actions.Run{}, false
}

func (a *app) printReport(c *config.Config, history monitor.History, id string, asJSON bool) error {
	run, found := findRun(history, func(run actions.Run) bool { return id == "last" || run.ID == id })
	if !found {
		return fmt.Errorf("there is no run %q; failover-monitor history lists them", id)
	}
	if asJSON {
		return terminal.PrintJSON(a.out, run)
	}
	return a.writeReport(markdown(c, history, run), "")
}

// markdown returns a run's report or, for a drill's failback, the drill's.
func markdown(c *config.Config, history monitor.History, run actions.Run) string {
	out, drill := findRun(history, func(out actions.Run) bool { return run.Failback() && out.ID == run.Errand.Drill })
	var entries []report.Entry
	for _, e := range history.Events {
		if e.Run == run.ID || (drill && e.Run == out.ID) {
			entries = append(entries, report.Entry{At: e.At, Text: fmt.Sprintf("%s by %s: %s", e.Command, e.By, e.Reason)})
		}
	}
	if drill {
		return report.DrillMarkdown(c.Name, out, run, targets(c), entries)
	}
	return report.Markdown(c.Name, run, targets(c), entries)
}

// reportable fails if a report could not be written to the file, which it leaves as it is.
func reportable(file string) error {
	if file == "" {
		return nil
	}
	info, err := os.Stat(file)
	switch {
	case err != nil:
		err = unix.Access(filepath.Dir(file)+"/", unix.W_OK)
	case info.IsDir():
		err = errors.New("it is a folder")
	default:
		err = unix.Access(file, unix.W_OK)
	}
	if err != nil {
		return &monitor.BadRequestError{Text: fmt.Sprintf("cannot write %s: %s; name another file for --report", file, err)}
	}
	return nil
}

func (a *app) writeReport(text, file string) error {
	if file == "" {
		_, err := fmt.Fprint(a.out, text)
		return err
	}
	if err := os.WriteFile(file, []byte(text), 0o644); err != nil {
		return fmt.Errorf("%w; failover-monitor history last prints the report", err)
	}
	fmt.Fprintf(a.out, "The report is in %s.\n", file)
	return nil
}
