package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"

	"failover-monitor/actions"
	"failover-monitor/breaker"
	"failover-monitor/internal/config"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor"
	"failover-monitor/internal/remote"
	"failover-monitor/internal/report"
	"failover-monitor/internal/takeover"
	"failover-monitor/internal/tomlfile"
)

// outline is the part of the estate that reading the stored state needs.
func outline(c *config.Config) *monitor.Estate {
	return &monitor.Estate{
		Name: c.Name, Digest: c.Digest(), Primary: c.Primary, Standby: c.Standby, Recheck: c.Detect.Recheck, FenceOnReturn: c.Safety.FenceOnReturn,
		Runbooks: c.Runbooks, Dashboard: c.API.PublicURL, HeartbeatEvery: c.Heartbeat.Interval, CheckEvery: c.Check.Interval, RepeatEvery: c.PagerDuty.Repeat, ModeUnset: c.ModeUnset,
		RejoinTimeout: c.Failback.RejoinTimeout, Linger: c.Failback.Linger, Targets: targets(c),
		Rule: decide.Settings{
			Mode: decide.Mode(c.Mode), Interval: c.Detect.Interval, Timeout: c.Detect.Timeout,
			Failures: c.Detect.Failures, Corroborate: c.Detect.Corroborate,
			MaxDataLoss: c.Safety.MaxDataLoss, PromoteWhileStreaming: c.Safety.PromoteWhileStreaming,
			Database: replicating(c) != nil,
		},
	}
}

// replicator is a step that promotes a PostgreSQL replica. With one in the plan, the monitor
// samples both servers and applies the holds that read replication.
type replicator interface {
	Site(name string) *takeover.Site
}

func replicating(c *config.Config) replicator {
	for _, step := range c.Steps {
		if found, ok := step.Stage.Step.(replicator); ok {
			return found
		}
	}
	return nil
}

func targets(c *config.Config) report.Targets {
	return report.Targets{Recovery: c.Targets.Recovery, DataLoss: c.Targets.DataLoss}
}

// estate wires a valid configuration to the monitor.
func estate(c *config.Config) *monitor.Estate {
	e := outline(c)
	e.Channels, e.Sites = c.Channels, map[string]monitor.Site{}
	for name, configured := range c.Sites {
		site := monitor.Site{Places: places(configured), Guard: configured.GuardClient}
		for _, p := range configured.Probes {
			probe := monitor.Probe{Name: p.Name, ID: p.ID, Trigger: p.Trigger, Check: p.Probe.Check, Asks: p.Asks()}
			probe.Dials.Host, probe.Dials.Port = p.Dials()
			site.Probes = append(site.Probes, probe)
		}
		if step := replicating(c); step != nil {
			site.Database = step.Site(name)
		}
		e.Sites[name] = site
	}
	for i, canary := range c.Detect.CanaryProbes {
		e.Canaries = append(e.Canaries, monitor.Probe{Name: fmt.Sprintf("canary-%d", i+1), Check: canary.Check})
	}
	for _, step := range c.Steps {
		e.Plan = append(e.Plan, step.Stage)
	}
	for _, hook := range c.Hooks {
		if fired, ok := hook.Stage.Step.(actions.Hook); ok {
			e.Hooks = append(e.Hooks, monitor.Hook{Name: hook.Name, On: hook.On, Timeout: hook.Stage.Timeout, Hook: fired})
		}
	}
	if address := c.Heartbeat.URL; address != "" {
		client := remote.Client(nil)
		e.Heartbeat = func(ctx context.Context) error {
			_, err := remote.Send(ctx, client, remote.Request{Method: http.MethodGet, URL: address})
			return err
		}
	}
	return e
}

func places(site *config.Site) (all []monitor.Place) {
	for _, address := range site.Addresses {
		all = append(all, monitor.Place{Host: address})
	}
	for _, address := range []string{site.Postgres, site.Vault} {
		if host, port := config.Endpoint(address); host != "" {
			all = append(all, monitor.Place{Host: host, Port: port})
		}
	}
	return all
}

// load reads the whole configuration, with its secrets.
func (a *app) load(ctx context.Context) (*config.Config, *monitor.Estate, error) {
	c, err := a.source.Load(ctx)
	if err != nil {
		return c, nil, err
	}
	return c, estate(c), nil
}

// locate reads only enough to find the daemon and its state, so that a bad edit or a
// lost Vault does not take status or approve away.
func (a *app) locate() (*config.Config, error) {
	c, err := a.source.LoadOffline()
	if problems, ok := errors.AsType[*tomlfile.Error](err); ok && !problems.Touches("state", "primary", "standby", "cluster", "name") {
		return c, nil
	}
	return c, err
}

func store(c *config.Config) *breaker.Breaker {
	return breaker.New(breaker.OS{OwnedLike: c.State.Dir}, c.State.Breaker, c.State.Dir)
}

// acting returns the options of a monitor that may change things. The caller holds the lock.
func (a *app) acting(c *config.Config, log *slog.Logger) monitor.Options {
	return monitor.Options{Breaker: store(c), Log: log, Clean: a.scrubber.Clean}
}

// looking returns the options of a monitor that writes nothing and pages nobody, and so can run beside the service.
func (a *app) looking(c *config.Config, log *slog.Logger) monitor.Options {
	return monitor.Options{
		Breaker: breaker.New(breaker.ReadOnly(breaker.OS{}), c.State.Breaker, c.State.Dir), Log: log, Clean: a.scrubber.Clean, Mute: true,
	}
}
