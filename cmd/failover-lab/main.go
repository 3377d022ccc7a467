// Command failover-lab runs two sites on loopback, with the real failover-monitor watching them.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"

	"failover-monitor/internal/lab"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	// A closed pipe must not end us before we have cleaned up.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	err := rootCommand().ExecuteContext(ctx)
	interrupted := ctx.Err() != nil
	stop()
	if err != nil && !interrupted {
		fmt.Fprintln(os.Stderr, "failover-lab:", err)
		os.Exit(1)
	}
}

func rootCommand() *cobra.Command {
	self, _ := os.Executable()
	root := &cobra.Command{Use: "failover-lab", Short: "Two sites on loopback for failover-monitor", SilenceErrors: true, SilenceUsage: true}
	root.CompletionOptions.DisableDefaultCmd = true

	var keep, silent, clustered, guarded, back bool
	var binary string
	demo := &cobra.Command{
		Use: "demo", Short: "Destroy the primary site under a writing client, and measure the failover", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			guarded = guarded || back
			return withStage(cmd.Context(), binary, clustered, guarded, func(s *stage) (err error) {
				switch {
				case keep:
					return s.playground(cmd.Context(), self, binary)
				case silent && guarded:
					err = s.partition(cmd.Context())
				case silent:
					err = s.outage(cmd.Context(), lab.Blackhole, false)
				default:
					err = s.outage(cmd.Context(), lab.Refuse, back)
				}
				if err == nil && back {
					return s.wayBack(cmd.Context(), binary)
				}
				if err == nil {
					fmt.Println("To go on through the way back: make demo BACK=1. To break it yourself and use the dashboard: make demo KEEP=1")
				}
				return err
			})
		},
	}
	demo.Flags().BoolVar(&keep, "keep", false, "break nothing; stay up until Ctrl-C, and print the commands to try")
	demo.Flags().BoolVar(&silent, "silent", false, "drop the lost site's packets, instead of refusing connections")
	demo.Flags().BoolVar(&clustered, "cluster", false, "run three monitors on three etcd members")
	demo.Flags().BoolVar(&guarded, "guard", false, "run a failover-guard, from beside the monitor's binary, at each site")
	demo.Flags().BoolVar(&back, "back", false, "go on through a failback, with the lost rows rescued; it implies --guard")
	demo.Flags().StringVar(&binary, "monitor", filepath.Join(filepath.Dir(self), "failover-monitor"), "the failover-monitor `binary`")

	root.AddCommand(demo, &cobra.Command{
		Use: "do DIR VERB NAME", Short: "Break or mend a lab that was kept up", Long: verbHelp, Args: cobra.ExactArgs(3),
		RunE: func(cmd *cobra.Command, args []string) error { return send(cmd.Context(), args[0], args[1], args[2]) },
	})
	return root
}
