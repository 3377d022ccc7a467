package main

import (
	"context"
	"log/slog"
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"failover-monitor/internal/guard"
	"failover-monitor/internal/guard/wire"
)

func (a *app) daemon(ctx context.Context) error {
	if err := a.logFormat.Settle(os.Stderr, a.source); err != nil {
		return usageError{err}
	}
	c, err := guard.Load(a.source)
	if err != nil {
		return err
	}
	// There is nothing to do about a failure to notify: systemd restarts a daemon that it does not hear.
	notify := func(state string) { _, _ = daemon.SdNotify(false, state) }
	limit, _ := daemon.SdWatchdogEnabled(false)
	var fed time.Time
	return guard.Run(ctx, c, guard.Options{
		Version: buildVersion(), Log: a.logFormat.Logger(os.Stderr, slog.LevelInfo, a.source.Scrubber), Trigger: os.Getenv(triggerVariable),
		Arguments: a.arguments(),
		Ready:     func() { notify(daemon.SdNotifyReady) },
		Progress: func(r wire.Report) {
			if limit > 0 && time.Since(fed) > limit/5 {
				fed = time.Now()
				notify(daemon.SdNotifyWatchdog + "\nSTATUS=" + r.Summary())
			}
		},
	})
}
