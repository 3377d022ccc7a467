package main

import (
	_ "embed"
	"os"

	"github.com/spf13/cobra"

	"failover-monitor/internal/tomlfile"
)

var (
	//go:embed starter/guard.toml
	starterConfig []byte
	//go:embed starter/guard.env
	starterEnv []byte
)

func (a *app) initCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "init",
		Short:   "Write a starting configuration and env file",
		Long:    "Writes the file that --config names, and its env file. It never overwrites either.",
		Example: "  sudo failover-guard init",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			if err := a.source.Distinct(); err != nil {
				return usageError{err}
			}
			return a.source.Start(os.Stdout, tomlfile.Starter{
				Config: starterConfig, Env: starterEnv, Service: "postgres", Next: "Edit both. Then: systemctl enable --now failover-guard",
			})
		},
	}
}
