package main

import (
	_ "embed"

	"github.com/spf13/cobra"

	"failover-monitor/internal/tomlfile"
)

var (
	//go:embed starter/monitor.toml
	starterConfig []byte
	//go:embed starter/monitor.env
	starterEnv []byte
)

const serviceUser = "monitor"

func (a *app) initCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "init",
		Short:   "Write a starting configuration and env file",
		Long:    "Writes the file that --config names, in observe mode, and its env file. It never overwrites either.",
		Example: "  sudo failover-monitor init\n  failover-monitor init --config ./monitor.toml",
		Args:    cobra.NoArgs,
		RunE:    func(*cobra.Command, []string) error { return a.writeStarter() },
	}
}

func (a *app) writeStarter() error {
	if err := a.source.Distinct(); err != nil {
		return usageError{err}
	}
	return a.source.Start(a.out, tomlfile.Starter{
		Config: starterConfig, Env: starterEnv, Service: serviceUser, Next: "Edit both. Then failover-monitor check says what is still missing.",
	})
}
