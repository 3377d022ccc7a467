package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"failover-monitor/internal/guard"
	"failover-monitor/internal/guard/rejoin"
	"failover-monitor/internal/terminal"
)

func (a *app) rejoinCommand() *cobra.Command {
	var dryRun, yes, copyAll, force, forMonitor bool
	cmd := &cobra.Command{
		Use:   "rejoin",
		Short: "Save the lost writes, and make this server a replica of the other site's",
		Long: `Run it on the host whose server has been replaced. It saves the writes that only this server has as CSV files, rebuilds it by the
quickest way that is sound, and exits 0 once it streams from source. It shows its plan and asks first. If it breaks off, give it again.`,
		Example: "  sudo failover-guard rejoin --dry-run\n  sudo failover-guard rejoin",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx := cmd.Context()
			job, err := a.job("")
			switch job.DryRun, job.Copy, job.Force = dryRun, copyAll, force; {
			case err != nil:
				return err
			case forMonitor && dryRun:
				return json.NewEncoder(os.Stdout).Encode(guard.DryRun(ctx, job, a.source.Scrubber))
			case forMonitor:
				return a.clean(guard.Attempt(ctx, job, a.source.Scrubber))
			case !yes:
				job.Confirm = func() error { return ask(ctx, "Go on?") }
			}
			return a.alone(ctx, job, rejoin.Run)
		},
	}
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "say what it would rescue and copy, and change nothing")
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask")
	cmd.Flags().BoolVar(&copyAll, "copy", false, "take a base backup and keep the old data, even if there is a quicker way")
	cmd.Flags().BoolVar(&force, "force", false, "give this stopped server up although the source is not on a later timeline; the old data is kept")
	cmd.Flags().BoolVar(&forMonitor, "for-monitor", false, "do what the daemon has been asked for")
	_ = cmd.Flags().MarkHidden("for-monitor")
	return cmd
}

func (a *app) rescueCommand() *cobra.Command {
	var dryRun bool
	var dataDir string
	cmd := &cobra.Command{
		Use:   "rescue",
		Short: "Save the writes that only this server has as CSV files, and rebuild nothing",
		Long: `The server must be stopped, and so must whatever would start it again, such as Patroni. Or give it a copy of the data folder.
The files go to a new folder in state_dir.`,
		Example: "  sudo failover-guard rescue\n  sudo failover-guard rescue --data-dir /var/lib/postgresql/copy",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			job, err := a.job(dataDir)
			if job.DryRun = dryRun; err != nil {
				return err
			}
			return a.alone(cmd.Context(), job, rejoin.Rescue)
		},
	}
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "say what it would save, and change nothing")
	cmd.Flags().StringVar(&dataDir, "data-dir", "", "a copy of the data `folder` to read instead, made with cp -aL")
	return cmd
}

// job prepares a rejoin or a rescue, of another data folder if one is given. From here on this process is the server's owner.
func (a *app) job(other string) (job rejoin.Job, err error) {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(100)
	}
	signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP, syscall.SIGPIPE) // A lost terminal must not end hours of copying.
	c, err := a.locate("source", "bin_dir", "start", "unit")
	if err != nil {
		return job, err
	}
	var startAsRoot func() error
	if os.Geteuid() == 0 {
		program, _ := os.Executable()
		if startAsRoot, err = guard.BecomeOwner(c, append([]string{program, "start"}, a.arguments()...)); err != nil {
			return job, err
		}
	}
	local, err := guard.Open(c, "")
	if err != nil {
		return job, err
	}
	if job = local.Job(a.trigger()); startAsRoot != nil {
		job.Start = startAsRoot
	}
	if other != "" {
		job.Original = job.DataDir
		job.DataDir, err = filepath.Abs(other)
	}
	show := progress()
	job.Progress, job.Say = show, func(line string) {
		show("")
		terminal.Wrap(os.Stdout, "", a.source.Scrubber.Clean(line))
	}
	return job, err
}

// trigger is the file by which the server's owner can have systemd start it, or "".
func (a *app) trigger() string {
	if path := os.Getenv(triggerVariable); path != "" || a.source.Path != defaultConfig {
		return path
	}
	const shipped = "/run/failover-guard/start"
	if _, err := os.Stat(filepath.Dir(shipped)); err != nil {
		return ""
	}
	// The unit that made the folder also started the watch on it. Without D-Bus, only root can ask whether that has since been stopped.
	if state, _ := exec.Command("systemctl", "is-active", "failover-guard-start.path").Output(); len(state) > 0 && string(state) != "active\n" {
		return ""
	}
	return shipped
}

// progress shows only what takes long, and on lines that a log can hold.
func progress() func(string) {
	const every = 5 * time.Second
	latest, began := make(chan string), time.Now()
	go func() {
		for doing, ticks := <-latest, time.Tick(every); ; {
			select {
			case doing = <-latest:
			case <-ticks:
				if doing != "" {
					fmt.Printf("  %s: %s\n", time.Since(began).Round(time.Second), doing)
				}
			}
		}
	}()
	return func(doing string) { latest <- doing }
}

// alone does work while no other rejoin or rescue runs.
func (a *app) alone(ctx context.Context, job rejoin.Job, work func(context.Context, rejoin.Job) error) error {
	if !job.DryRun {
		lock, err := rejoin.Lock(job.StateDir)
		if err != nil {
			return err
		}
		defer lock.Close()
	}
	if err := work(ctx, job); ctx.Err() == nil || err == nil {
		return a.clean(err)
	}
	return errors.New("interrupted; the same command carries on")
}

func (a *app) clean(err error) error {
	if err == nil {
		return nil
	}
	return errors.New(a.source.Scrubber.Clean(err.Error()))
}
