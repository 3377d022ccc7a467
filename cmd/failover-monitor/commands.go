package main

import (
	"github.com/spf13/cobra"

	"failover-monitor/internal/config"
	"failover-monitor/internal/monitor"
)

// order is a command that changes something.
type order struct {
	monitor.Request
	yes, alone bool
	// question is asked before it is sent.
	question string
	// report is the file for a drill's.
	report string
}

// controlCommands returns the commands that change something. They differ only in their words and flags.
func (a *app) controlCommands() (all []*cobra.Command, transfer *cobra.Command) {
	add := func(o *order, short, long, example string) *cobra.Command {
		cmd := &cobra.Command{
			Use: o.Command, Short: short, Long: long, Example: example, Args: cobra.NoArgs,
			RunE: func(cmd *cobra.Command, _ []string) error { return a.control(cmd.Context(), *o) },
		}
		cmd.Flags().StringVar(&o.Reason, "reason", "", "why, for the history (required)")
		cmd.Flags().BoolVarP(&o.yes, "yes", "y", false, "do not ask first")
		all = append(all, cmd)
		return cmd
	}
	newOrder := func(command, question string) *order {
		return &order{Request: monitor.Request{Command: command}, question: question}
	}
	const dryRun = "print the holds and the plan, and change nothing"
	const discard = "go on although the other site's database lacks writes of the active one, and give those up"
	const forcePlanned = "go on although a step would fail or the replica lags; it still loses nothing"
	const alone = "when etcd is lost or full: act from this member's own files, with its daemon stopped"

	o := newOrder("failover", "Fail over?")
	cmd := add(o, "Fail over to the other site now",
		"Runs the plan by hand, whatever the probes say. It refuses while there is a hold, unless --force overrides it.\n"+
			"It takes over a run that is waiting or has halted. It works with the daemon down.",
		`  failover-monitor failover --dry-run
  failover-monitor failover --reason "helsinki has no power"
  failover-monitor failover --force --reason "old primary is powered off; loss accepted"`)
	cmd.Flags().BoolVar(&o.Force, "force", false, "override the holds, and record which")
	cmd.Flags().BoolVar(&o.DiscardData, "discard-data", false, discard)
	cmd.Flags().BoolVar(&o.DryRun, "dry-run", false, dryRun)
	cmd.Flags().BoolVar(&o.alone, "without-cluster", false, alone)

	o = newOrder("switchover", "Switch over?")
	cmd = add(o, "Move to a site as planned, losing nothing",
		"Fences the active primary, waits for the replica, and runs the plan. If that fails before the\n"+
			"promotion, the old primary gets its writes back. It works with the daemon down.",
		`  failover-monitor switchover --to nuremberg --dry-run
  failover-monitor switchover --to nuremberg --reason "helsinki's network is being replaced"`)
	cmd.Flags().StringVar(&o.To, "to", "", "the `site` to move to (required)")
	cmd.Flags().BoolVar(&o.Force, "force", false, forcePlanned)
	cmd.Flags().BoolVar(&o.DryRun, "dry-run", false, dryRun)
	_ = cmd.RegisterFlagCompletionFunc("to", a.complete(func(c *config.Config) []string { return []string{c.Primary, c.Standby} }))

	o = newOrder("failback", "Fail back?")
	cmd = add(o, "Go back to the primary site, and put everything as it was",
		"Rebuilds the old primary as a replica, with its lost writes saved as rows, starts its workloads, and switches over, losing\n"+
			"nothing. It then rebuilds the standby, and scales down what the failover raised. Without guards it stops where a\n"+
			"host needs failover-guard rejoin. Repeat it to go on, whatever stopped it. It works with the daemon down.",
		`  failover-monitor failback --dry-run
  failover-monitor failback --reset --reason "helsinki is repaired"`)
	cmd.Flags().BoolVar(&o.Reset, "reset", false, "clear the breaker at the end, which arms the monitor")
	cmd.Flags().BoolVar(&o.Force, "force", false, forcePlanned)
	cmd.Flags().BoolVar(&o.DiscardData, "discard-data", false, "let Patroni or an operator rebuild the old primary, although nothing saves the writes that only it has")
	cmd.Flags().BoolVar(&o.DryRun, "dry-run", false, dryRun)

	o = newOrder("drill", "Move production to the standby, and back?")
	cmd = add(o, "Rehearse with production: switch over, stay, fail back and reset",
		"Writes pause briefly each way, and none is lost. It ends with a report of the pause and the time to recover, against\n"+
			"[targets]. During the stay, failback comes back early, and pause keeps it from coming back.",
		`  failover-monitor drill --dry-run
  failover-monitor drill --stay 15m --report drill.md --reason "quarterly drill"`)
	cmd.Flags().StringVar(&o.Stay, "stay", "", "how long to stay at the standby, as a `duration` such as 15m or 1d (default 0s)")
	cmd.Flags().StringVar(&o.report, "report", "", "write the report to this `file`, and not to the terminal")
	cmd.Flags().BoolVar(&o.Force, "force", false, forcePlanned)
	cmd.Flags().BoolVar(&o.DryRun, "dry-run", false, dryRun)

	add(newOrder("approve", "Approve the failover?"), "Approve the failover that is waiting",
		"In approve mode, starts the failover for the current outage, if a fresh round of probes still shows it.",
		`  failover-monitor approve --reason "confirmed with the provider"`)

	o = newOrder("resume", "Resume the run?")
	cmd = add(o, "Retry what is left of an incomplete run",
		"Runs the steps that failed or never ran. If nothing irreversible has happened and the site is\nhealthy again, it drops the run instead.",
		`  failover-monitor resume --reason "Vault is unsealed"
  failover-monitor resume --skip cloudflare --reason "changed the records by hand"`)
	cmd.Flags().StringSliceVar(&o.Skip, "skip", nil, "go on without this `step`")
	cmd.Flags().BoolVar(&o.alone, "without-cluster", false, alone)
	cmd.Flags().BoolVar(&o.Force, "force", false, "override the holds, and record which")
	cmd.Flags().BoolVar(&o.DiscardData, "discard-data", false, discard)
	_ = cmd.RegisterFlagCompletionFunc("skip", a.complete(func(c *config.Config) (names []string) {
		for _, step := range c.Steps {
			names = append(names, step.Name)
		}
		return append(names, "rejoin/"+c.Primary, "rejoin/"+c.Standby)
	}))

	o = newOrder("abort", "Abort the run?")
	cmd = add(o, "Call off a run that has not committed, and lift its fence",
		"Refuses once a promotion may have been asked for. If the outage goes on, it also pauses for an hour,\n"+
			"or the run would begin again. With no run, it lifts a fence that was left on the active database.",
		`  failover-monitor abort --reason "the provider says five more minutes"`)
	cmd.Flags().BoolVar(&o.alone, "without-cluster", false, alone)

	o = newOrder("fence", "Fence the database of the site that is not active?")
	cmd = add(o, "Stop the writes of the site that is not active",
		"For two writable databases. The fence survives a restart, and destroys nothing.",
		`  failover-monitor fence --reason "the old primary came back"`)
	cmd.Flags().BoolVar(&o.Force, "force", false, "fence it although it may be the only database that takes writes")

	o = newOrder("pause", "Pause automatic failover?")
	cmd = add(o, "Stop automatic failover for a while",
		"Probes and pages go on. The pause survives a restart and ends by itself.\nIt drops a run that has not asked for its promotion.",
		`  failover-monitor pause --for 2h --reason "network maintenance"`)
	cmd.Flags().StringVar(&o.For, "for", "", "how long, as a `duration` such as 30m, 2h or 1d (required)")

	add(newOrder("unpause", "Lift the pause?"), "End a pause early", "", `  failover-monitor unpause --reason "maintenance is over"`)

	o = newOrder("reset", "Clear the breaker and arm the monitor?")
	cmd = add(o, "Clear the breaker and resolve the incident",
		"Refuses until the primary site is active again with a replica streaming from it, unless forced.",
		`  failover-monitor reset --reason "failback is complete"`)
	cmd.Flags().BoolVar(&o.Force, "force", false, "clear it regardless, and record what was overridden")

	o = newOrder("transfer", "Transfer the lead?")
	transfer = add(o, "Give the lead to another voter", "", `  failover-monitor cluster transfer --to ams --reason "rebooting fra"`)
	transfer.Flags().StringVar(&o.To, "to", "", "the `member` that is to lead (required)")
	return all[:len(all)-1], transfer
}
