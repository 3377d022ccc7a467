package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"failover-monitor/cmd/failover-monitor/starter"
)

const serviceUser = "monitor"

func (a *app) initCommand() *cobra.Command {
	var example string
	var list bool
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Write a starting configuration and env file",
		Long: "Writes the file that --config names, in observe mode, and an env file with each variable that it uses.\n" +
			"It never overwrites a file.",
		Example: "  sudo failover-monitor init\n  failover-monitor init --list\n  failover-monitor init --example no-database --config ./monitor.toml",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if list {
				a.listExamples()
				return nil
			}
			if example == "" && cmd.Flags().Changed("example") {
				return usagef("--example is empty; init --list has the names")
			}
			return a.writeStarter(example)
		},
	}
	cmd.Flags().StringVar(&example, "example", "", "start from the example with this `name`")
	cmd.Flags().BoolVar(&list, "list", false, "list the examples, and write nothing")
	_ = cmd.RegisterFlagCompletionFunc("example", func(*cobra.Command, []string, string) (names []string, _ cobra.ShellCompDirective) {
		for _, e := range starter.Examples() {
			names = append(names, cobra.CompletionWithDesc(e.Name, e.Summary))
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	})
	return cmd
}

func (a *app) listExamples() {
	examples, width := starter.Examples(), 0
	for _, e := range examples {
		width = max(width, len(e.Name))
	}
	for _, e := range examples {
		a.wrap(fmt.Sprintf("%-*s  ", width, e.Name), e.Summary)
	}
}

func (a *app) writeStarter(example string) error {
	files, err := starter.From(example)
	if err == nil {
		err = a.source.Distinct()
	}
	if err != nil {
		return usageError{err}
	}
	files.Service, files.Next = serviceUser, "Edit both. Then failover-monitor check says what is still missing."
	if len(files.Others) > 0 {
		files.Next = "Edit them. Then failover-monitor check says what is still missing."
	}
	return a.source.Start(a.out, files)
}
