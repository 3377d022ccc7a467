// Command failover-guard runs beside a PostgreSQL server, and lets it take writes only while its site has the lease.
package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"

	"failover-monitor/internal/build"
	"failover-monitor/internal/guard"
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

const (
	defaultConfig = "/etc/failover-guard/guard.toml"
	// triggerVariable names a file that has systemd start the server when it is written.
	triggerVariable = "FAILOVER_GUARD_TRIGGER"
)

// usageError is a mistake on the command line.
type usageError struct{ error }

// app is what every command shares.
type app struct {
	source tomlfile.Source
	// parsed is true once the command line has been accepted.
	parsed    bool
	logFormat terminal.LogFormat
}

// gcPercent keeps a small heap small: Go's default lets garbage grow to 4 MB first.
const gcPercent = 25

func main() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	a := &app{source: tomlfile.Source{Program: "guard", Scrubber: &scrub.Scrubber{}}}
	code := a.run(ctx)
	stop()
	os.Exit(code)
}

func (a *app) run(ctx context.Context) int {
	command, err := a.rootCommand().ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	a.logFormat.Complain(os.Stderr, a.source, slog.LevelError, err.Error())
	if _, usage := errors.AsType[usageError](err); usage || !a.parsed {
		fmt.Fprintf(os.Stderr, "See: %s --help\n", command.CommandPath())
		return exitUsage
	}
	if _, ok := errors.AsType[*tomlfile.Error](err); ok && command.Name() != "permit" {
		return exitUsage
	}
	return exitFailed
}

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "failover-guard",
		Short: "Keep two sites from taking writes at once",
		Long: `With no command, failover-guard is the daemon. It runs beside one PostgreSQL server, as its owner. A primary
may write while it has a lease from the monitor or from the other site's guard, and is stopped before that ends.

Exit status: 0 done or permitted; 1 refused or failed; 2 bad usage or configuration.`,
		Example: `  failover-guard status              role, lease, grantors, and why the server is stopped
  failover-guard override --for 1h   let a sole survivor write
  failover-guard rejoin              save the lost writes, and become a replica of the other site`,
		Version: buildVersion(), SilenceErrors: true, SilenceUsage: true,
		PersistentPreRun: func(*cobra.Command, []string) { a.parsed = true },
		RunE:             func(cmd *cobra.Command, _ []string) error { return a.daemon(cmd.Context()) },
	}
	root.PersistentFlags().StringVar(&a.source.Path, "config", defaultConfig, "the configuration `file`")
	root.PersistentFlags().StringVar(&a.source.EnvFile, "env-file", "", "the `file` of variables (default guard.env beside the configuration)")
	a.logFormat.AddFlag(root)
	root.InitDefaultHelpFlag()
	root.InitDefaultVersionFlag()
	root.AddCommand(a.initCommand(), a.statusCommand(), a.permitCommand(), a.overrideCommand(), a.disarmCommand(), a.startCommand(),
		a.rejoinCommand(), a.rescueCommand(), terminal.VersionCommand(build.Describe(version)),
		terminal.ValidateCommand(&a.source, func() ([]string, error) { return guard.Validate(a.source) }))
	return root
}

// arguments lead another run of this program to the same files.
func (a *app) arguments() []string {
	return []string{"--config", a.source.Path, "--env-file", a.source.EnvFile}
}

// locate reads only enough to find the state and the server, so that a bad edit or a lost certificate takes no command away.
func (a *app) locate(more ...string) (*guard.Config, error) {
	c, err := guard.Load(a.source)
	if problems, ok := errors.AsType[*tomlfile.Error](err); ok && !problems.Touches(append(more, "site", "mode", "lease", "state_dir", "data_dir")...) {
		return c, nil
	}
	return c, err
}

func (a *app) open() (guard.Local, error) {
	c, err := a.locate()
	if err != nil {
		return guard.Local{}, err
	}
	return guard.Open(c, buildVersion())
}

func buildVersion() string { return build.Describe(version).Version }
