package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"failover-monitor/breaker"
	"failover-monitor/internal/api"
	"failover-monitor/internal/cluster"
	"failover-monitor/internal/config"
	"failover-monitor/internal/monitor"
)

// daemon is the service.
func (a *app) daemon(ctx context.Context) error {
	hangup := make(chan os.Signal, 1)
	signal.Notify(hangup, syscall.SIGHUP)
	log, manager := a.logger(slog.LevelInfo), newServiceManager()

	c, e, err := a.load(ctx)
	if _, waiting := errors.AsType[*config.VaultError](err); err != nil && !waiting {
		return a.pageBadStart(c, err, log)
	}
	lock, lockErr := breaker.Lock(c.State.Dir)
	if lockErr != nil {
		return lockErr
	}
	defer lock.Close()
	if err != nil {
		if c, e, err = a.awaitSecrets(ctx, c, err, hangup, manager, log); err != nil || ctx.Err() != nil {
			return err
		}
	}

	options := a.acting(c, log)
	options.Cluster = node(c, cluster.Daemon)
	options.Progress, options.ProgressEvery = manager.progress, manager.every
	m := monitor.New(e, options)
	defer m.Close()
	s := &service{app: a, monitor: m, log: log}
	s.config.Store(c)
	stop, err := s.listen(ctx)
	if err != nil {
		return err
	}
	defer stop()

	log.Info("started", "version", buildVersion(), "name", c.Name, "mode", c.Mode, "primary", c.Primary, "standby", c.Standby, "interval", c.Detect.Interval)
	if len(e.Channels) == 0 {
		log.Warn("no channel is configured, so pages go only to this log")
	}
	if c.Cluster != nil {
		log.Info("a member of a cluster; only failover-monitor reset clears its latch, and rm does not",
			"member", c.Cluster.Member, "voter", slices.Contains(c.Cluster.Voters, c.Cluster.Member))
		if warning := c.Cluster.Warning(); warning != "" {
			log.Warn(warning)
		}
	}
	var reloads sync.WaitGroup
	defer reloads.Wait()
	reloads.Go(func() { s.reloadOn(ctx, hangup) })
	manager.ready()
	m.Run(ctx)
	manager.stopping()
	log.Info("stopping")
	return nil
}

// service is the daemon once it has a configuration.
type service struct {
	*app
	monitor *monitor.Monitor
	log     *slog.Logger
	config  atomic.Pointer[config.Config]
}

func (s *service) listen(ctx context.Context) (stop func(), err error) {
	c, stopTCP := s.config.Load(), func() {}
	if c.API.Listen != "" {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", c.API.Listen)
		if err != nil {
			return nil, fmt.Errorf(`%w; change api.listen, or set it to ""`, err)
		}
		if c.API.TLS != nil {
			listener = tls.NewListener(listener, &tls.Config{
				GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
					return s.config.Load().API.TLS.GetConfigForClient(hello)
				},
			})
		}
		s.log.Info("listening", "address", listener.Addr().String(), "tls", c.API.TLS != nil, "read_only", c.API.Token == "")
		token := func() string { return s.config.Load().API.Token }
		stopTCP = api.Serve(listener, api.Handler(s.monitor, buildVersion(), api.Bearer(token)), s.log)
	}
	stopSocket, err := serveSocket(ctx, c, s.monitor, s.log)
	if err != nil {
		// A disk that cannot take the socket is paged by the monitor, which must run to do so.
		s.log.Error("the command line cannot reach this daemon", "error", err)
		return stopTCP, nil
	}
	return func() { stopSocket(); stopTCP() }, nil
}

func serveSocket(ctx context.Context, c *config.Config, m *monitor.Monitor, log *slog.Logger) (stop func(), err error) {
	listener, err := api.ListenSocket(ctx, c.State.Dir)
	if err != nil {
		return nil, fmt.Errorf("cannot open the control socket: %w", err)
	}
	return api.Serve(listener, api.Handler(m, buildVersion(), api.Local), log), nil
}

func (s *service) reloadOn(ctx context.Context, hangup <-chan os.Signal) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-hangup:
		}
		c, e, err := s.load(ctx)
		if err == nil {
			err = cmp.Or(needsRestart(s.config.Load(), c), strandsGuards(s.monitor.Status(), e))
		}
		if err != nil {
			if ctx.Err() == nil {
				s.monitor.RejectReload(err)
			}
			continue
		}
		if len(c.Stale) > 0 {
			s.log.Warn("the environment hides new values in the env file; restart to use them", "variables", strings.Join(c.Stale, " "))
		}
		if names := s.environment.Outdated(); len(names) > 0 {
			s.log.Warn("drivers and SDKs keep the environment of the start; restart to give them the env file's new values", "variables", strings.Join(names, " "))
		}
		s.config.Store(c)
		s.monitor.Reload(e)
	}
}

// needsRestart refuses changes to what the latch, the open pages and the listener are tied to.
func needsRestart(old, c *config.Config) error {
	var keys []string
	for _, key := range []struct {
		name    string
		changed bool
	}{
		{"name", old.Name != c.Name},
		{"primary", old.Primary != c.Primary},
		{"standby", old.Standby != c.Standby},
		{"[state]", old.State != c.State},
		{"[cluster]", clusterKeys(old) != clusterKeys(c)},
		{"api.listen", old.API.Listen != c.API.Listen},
		{"the use of TLS", (old.API.TLS == nil) != (c.API.TLS == nil)},
	} {
		if key.changed {
			keys = append(keys, key.name)
		}
	}
	if len(keys) == 0 {
		return nil
	}
	return fmt.Errorf("a change of %s needs a restart: systemctl restart failover-monitor", strings.Join(keys, ", "))
}

// strandsGuards refuses to forget a guard that still enforces: it would be left with one grantor, and stop a server that we promote.
func strandsGuards(s monitor.Status, e *monitor.Estate) error {
	for _, site := range s.Sites {
		if site.Guard != nil && site.Guard.Enforcing && !e.Guarded() {
			return fmt.Errorf("the guard at %s still enforces the lease; run failover-guard disarm at both sites, and reload after the next round", site.Name)
		}
	}
	return nil
}

func clusterKeys(c *config.Config) string {
	if c.Cluster == nil {
		return ""
	}
	keys := *c.Cluster
	keys.TLS = nil
	return fmt.Sprint(keys)
}
