package terminal

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"failover-monitor/internal/build"
	"failover-monitor/internal/tomlfile"
)

// VersionCommand is the version command of either program.
func VersionCommand(info build.Info) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use: "version", Short: "Print the version, and the commit that it was built from", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if asJSON {
				return PrintJSON(cmd.OutOrStdout(), info)
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "%s version %s\ncommit %s\nbuilt with %s for %s\n",
				cmd.Root().Name(), info.Version, cmp.Or(info.Commit, "not recorded; build with make, in a clone or a worktree"), info.Go, info.Platform)
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// ValidateCommand is the validate command of either program. Its validate reads source, and returns the keys that it could not check.
func ValidateCommand(source *tomlfile.Source, validate func() (unchecked []string, err error)) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "validate [FILE]",
		Short: "Find the mistakes in a configuration, without the network",
		Long: `Reads FILE, or the one that --config names, as the daemon would. It connects to nothing, writes nothing, and needs no root.
Exits 0 if the file is valid, and 2 if not. It lists the values that it could not check.`,
		Example: fmt.Sprintf("  sudo failover-%[1]s validate\n  failover-%[1]s validate --without-secrets %[1]s.toml   in CI", source.Program),
		// The env file is looked for before the command runs.
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) > 1 || (len(args) == 1 && cmd.Flags().Changed("config")) {
				return fmt.Errorf("name one file at a time, as in: %s %s", cmd.CommandPath(), args[0])
			}
			if len(args) == 1 {
				source.Path = args[0]
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			unchecked, err := validate()
			if err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), source.Path, "is valid.")
			if len(unchecked) > 0 {
				Wrap(cmd.OutOrStdout(), "", "Not checked, for want of a secret or a file: "+strings.Join(unchecked, ", "))
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&source.WithoutSecrets, "without-secrets", false, "pass over the variables, key files and programs that this machine lacks")
	return cmd
}
