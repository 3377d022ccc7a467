package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"failover-monitor/internal/duration"
	"failover-monitor/internal/guard"
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/terminal"
)

// longestOverride keeps a slip of the unit from disarming the guard for good.
const longestOverride = 7 * 24 * time.Hour

func (a *app) overrideCommand() *cobra.Command {
	var length time.Duration
	var yes bool
	cmd := &cobra.Command{
		Use:   "override --for DURATION",
		Short: "Let a sole survivor write without a lease, for a time",
		Long: `For when both the monitor and the other site are lost, and this primary is not. It is refused while the other site's
primary is seen running. It ends when its time is up, when the guard hears that the lease has since gone to the other site, or with --for 0.`,
		Example: "  sudo failover-guard override --for 1h",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !cmd.Flags().Changed("for") || length < 0 || length > longestOverride {
				return usageError{fmt.Errorf("say for how long, as in --for 1h; at most %.0fd, and 0 ends an override", longestOverride.Hours()/24)}
			}
			local, err := a.open()
			if err != nil {
				return err
			}
			return override(cmd.Context(), local, length, yes)
		},
	}
	cmd.Flags().Var((*duration.Flag)(&length), "for", "how long, such as 30m, 2h or 1d")
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask")
	return cmd
}

func override(ctx context.Context, local guard.Local, length time.Duration, yes bool) error {
	s := local.Status()
	risk := "If the monitor and the other site are alive, and only cut off from here, they may have failed over. " +
		"Both databases then take writes, and one's must be merged by hand or lost. Make sure that the other site is down."
	switch {
	case length == 0:
		risk = "Ending the override stops the server, unless it has the lease."
	case s.Holder != "" && s.Holder != s.Site:
		risk = fmt.Sprintf("THE LEASE HAS GONE TO %s, which may have writes that this server lacks. ", s.Holder) + risk
	}
	if length > 0 {
		if err := local.Rival(ctx); err != nil {
			return err
		}
	}
	if err := confirm(ctx, s, risk, "Go on?", yes); err != nil {
		return err
	}
	if err := local.Override(length, terminal.Whoami()); err != nil || length == 0 {
		return err
	}
	fmt.Printf("The server may write until %s. It is stopped then, unless it has the lease again.\n", time.Now().Add(length).UTC().Format(time.RFC3339))
	if s.Server == wire.Stopped && s.Daemon && local.Owed() {
		fmt.Println("The guard is starting it.")
	} else if s.Server == wire.Stopped {
		fmt.Println("It is not running; start it.")
	}
	return nil
}

func (a *app) disarmCommand() *cobra.Command {
	var undo, yes bool
	cmd := &cobra.Command{
		Use:     "disarm",
		Short:   "Enforce nothing from now on, as before removing the guard",
		Long:    "The guard goes on granting to the other site, so that disarming one stops nothing there. It starts no server that it has stopped.",
		Example: "  sudo failover-guard disarm\n  sudo failover-guard disarm --undo",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			local, err := a.open()
			if err != nil {
				return err
			}
			s, risk, done := local.Status(), "Disarmed, it no longer keeps two sites from taking writes at once.", "The guard is disarmed, until: failover-guard disarm --undo"
			if undo {
				risk, done = "Armed, it stops a primary that has no lease.", "The guard is no longer disarmed."
			}
			if err := confirm(cmd.Context(), s, risk, "Go on?", yes); err != nil {
				return err
			}
			if err := local.Disarm(!undo, terminal.Whoami()); err != nil {
				return err
			}
			if fmt.Println(done); !undo && s.Stopped != "" {
				fmt.Println("The server stays stopped. Start it only if the other site's is not the primary.")
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&undo, "undo", false, "enforce again")
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask")
	return cmd
}

func confirm(ctx context.Context, s guard.Status, risk, question string, yes bool) error {
	terminal.Wrap(os.Stdout, "", s.Site+": "+s.Summary()+".")
	terminal.Wrap(os.Stdout, "", risk)
	if yes {
		return nil
	}
	return ask(ctx, question)
}

func ask(ctx context.Context, question string) error {
	if terminal.Ask(ctx, os.Stdin, os.Stdout, question) {
		return nil
	}
	return errors.New("not confirmed, so nothing was changed; in a script, pass --yes")
}
