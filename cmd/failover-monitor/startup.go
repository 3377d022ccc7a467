package main

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/config"
	"failover-monitor/internal/monitor"
	"failover-monitor/internal/tomlfile"
	"failover-monitor/internal/vaultclient"
)

const vaultRetry = 5 * time.Second

// pageStart pages that nothing is being watched, through whichever channels the partial configuration gives.
// The caller holds the lock. The first monitor that runs resolves the page.
func (a *app) pageStart(c *config.Config, cause error, log *slog.Logger) *alert.Outbox {
	outbox := alert.Open(store(c), log, a.scrubber.Clean)
	outbox.SetChannels(c.Channels)
	outbox.Raise(alert.Message{
		Key: startKey(c), Urgent: true, Headline: "The monitor cannot start, so nothing is watched. Fix what stops it.",
		Summary: "It cannot start: " + a.scrubber.Clean(cause.Error()),
		Cure:    "Fix that; it keeps trying.", Runbook: outline(c).Runbook("faults.md#" + monitor.StartKey),
	})
	repeatStart(c, outbox)
	return outbox
}

func startKey(c *config.Config) string {
	if c.Cluster != nil {
		return monitor.MemberKey(c.Cluster.Member, monitor.StartKey)
	}
	return monitor.StartKey
}

// repeatStart sends that page again when it is due. Whether the other open pages still stand, only a running monitor can say.
func repeatStart(c *config.Config, outbox *alert.Outbox) {
	start := func(key string) bool { return key == startKey(c) }
	outbox.Remind(c.PagerDuty.Repeat, start)
	outbox.Refresh(start)
}

// pageBadStart returns cause. Under systemd, where nobody is reading, it pages first if it can.
func (a *app) pageBadStart(c *config.Config, cause error, log *slog.Logger) error {
	problems, ok := errors.AsType[*tomlfile.Error](cause)
	if !ok || c == nil || problems.Touches("state") || os.Getenv("NOTIFY_SOCKET") == "" {
		return cause
	}
	lock, err := breaker.Lock(c.State.Dir)
	if err != nil {
		return cause
	}
	defer lock.Close()
	outbox := a.pageStart(c, cause, log)
	defer outbox.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	_ = outbox.Flush(ctx) // The next start tries again.
	return cause
}

// awaitSecrets pages and keeps trying until a Vault gives the secrets or ctx ends.
// It reports ready to systemd meanwhile, which would otherwise give up on the start.
func (a *app) awaitSecrets(
	ctx context.Context, c *config.Config, cause error, hangup <-chan os.Signal, manager serviceManager, log *slog.Logger,
) (*config.Config, *monitor.Estate, error) {
	outbox := a.pageStart(c, cause, log)
	defer outbox.Close()
	manager.ready()
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		failure, ok := errors.AsType[*config.VaultError](cause)
		if !ok {
			return nil, nil, cause
		}
		pause := vaultRetry
		if failure.Rejected {
			pause = vaultclient.Lockout
		}
		log.Error("waiting for Vault; SIGHUP tries again at once", "error", cause, "retry_in", pause)
		for retry := time.Now().Add(pause); time.Now().Before(retry); {
			manager.progress("Not watching: " + cause.Error())
			repeatStart(c, outbox)
			select {
			case <-ctx.Done():
				return nil, nil, nil
			case <-hangup:
				retry = time.Time{}
			case <-tick.C:
			}
		}
		fresh, e, err := a.load(ctx)
		if err == nil {
			return fresh, e, needsRestart(c, fresh)
		}
		cause = err
	}
}
