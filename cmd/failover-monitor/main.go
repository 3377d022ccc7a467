// Command failover-monitor watches a site and, when it is really gone, moves the service to its standby.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"

	"failover-monitor/internal/build"
	"failover-monitor/internal/config"
	"failover-monitor/internal/monitor"
	"failover-monitor/internal/scrub"
	"failover-monitor/internal/terminal"
	"failover-monitor/internal/tomlfile"
)

// version is set by the linker.
var version = ""

// The exit statuses.
const (
	exitFailed = 1
	exitUsage  = 2
)

// errReported ends a command with exitFailed when its output has already said why.
var errReported = errors.New("reported")

// usageError is a mistake on the command line.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// app is what every command shares.
type app struct {
	source   config.Source
	scrubber *scrub.Scrubber
	in       io.Reader
	out, err io.Writer
	// parsed is true once the command line has been accepted.
	parsed      bool
	environment *tomlfile.Environment
	logFormat   terminal.LogFormat
}

// gcPercent suits a heap that is mostly the SDKs' fixed tables: Go's default would hold as much again for garbage.
const gcPercent = 15

func main() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	scrubber := &scrub.Scrubber{}
	a := &app{source: config.Source{Kinds: kinds, Source: tomlfile.Source{Program: "monitor", Scrubber: scrubber}}, scrubber: scrubber, in: os.Stdin, out: os.Stdout, err: os.Stderr}
	code := a.run(ctx, os.Args[1:])
	stop()
	os.Exit(code)
}

func (a *app) run(ctx context.Context, args []string) int {
	root := a.rootCommand()
	root.SetArgs(args)
	root.SetOut(a.out)
	root.SetErr(a.err)
	command, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if !errors.Is(err, errReported) {
		a.logFormat.Complain(a.err, a.source.Source, slog.LevelError, err.Error())
	}
	_, usage := errors.AsType[usageError](err)
	_, badRequest := errors.AsType[*monitor.BadRequestError](err)
	if usage || badRequest || !a.parsed {
		fmt.Fprintf(a.err, "See: %s --help\n", command.CommandPath())
		return exitUsage
	}
	_, rejected := errors.AsType[rejectedError](err)
	if _, invalid := errors.AsType[*tomlfile.Error](err); invalid || rejected {
		return exitUsage
	}
	return exitFailed
}

func (a *app) rootCommand() *cobra.Command {
	var dryRun, simulate bool
	root := &cobra.Command{
		Use:   "failover-monitor",
		Short: "Move a service to its standby site when the active one is lost",
		Long: `With no command, failover-monitor is the daemon: it probes the active site and, when that
site is really gone, runs the plan once and latches its breaker. It never fails back by itself.

Exit status: 0 done or ready; 1 refused, failed or not ready; 2 bad usage or configuration.`,
		Example: `  failover-monitor check                          could we fail over right now?
  failover-monitor --dry-run --simulate-failure   what would a failover do?
  failover-monitor status                         why is it acting, or not?`,
		Version: buildVersion(), SilenceErrors: true, SilenceUsage: true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			if !cmd.HasParent() {
				if err := a.logFormat.Settle(a.err, a.source.Source); err != nil {
					return err
				}
			}
			a.parsed, a.environment = true, a.source.Adopt()
			for _, warning := range a.environment.Warnings {
				a.logFormat.Complain(a.err, a.source.Source, slog.LevelWarn, warning)
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			switch {
			case simulate && !dryRun:
				return usagef("--simulate-failure needs --dry-run; to really move, use the failover or switchover command")
			case simulate:
				return a.simulate(cmd.Context())
			case dryRun:
				return a.dryRun(cmd.Context())
			}
			return a.daemon(cmd.Context())
		},
	}
	root.PersistentFlags().StringVar(&a.source.Path, "config", "/etc/failover/monitor.toml", "the configuration `file`")
	root.PersistentFlags().StringVar(&a.source.EnvFile, "env-file", "", "the `file` of variables (default monitor.env beside the configuration)")
	root.Flags().BoolVar(&dryRun, "dry-run", false, "run the real loop, but change nothing, page nobody and write no state")
	root.Flags().BoolVar(&simulate, "simulate-failure", false, "with --dry-run: feed an outage to the rule now, and print the plan")
	a.logFormat.AddFlag(root)
	// Declared now, so that cobra knows that these take no value when it looks for the command.
	root.InitDefaultHelpFlag()
	root.InitDefaultVersionFlag()
	root.AddCommand(a.initCommand(), a.checkCommand(), a.statusCommand(), a.historyCommand())
	validate := terminal.ValidateCommand(&a.source.Source, func() ([]string, error) { return a.source.Validate() })
	root.AddCommand(validate, a.reloadCommand(), terminal.VersionCommand(build.Describe(version)))
	controls, transfer := a.controlCommands()
	root.AddCommand(append(controls, a.clusterCommand(transfer))...)
	return root
}

func buildVersion() string { return build.Describe(version).Version }

func (a *app) logger(level slog.Level) *slog.Logger {
	return a.logFormat.Logger(a.err, level, a.scrubber)
}
