package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"slices"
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
	s := &service{app: a, monitor: m, log: log, reloads: make(chan chan api.Reloaded)}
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
		log.Info("a member of a cluster; only failover-monitor reset clears its breaker, and rm does not",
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
	// reloads takes the place for the answer to one.
	reloads chan chan api.Reloaded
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
	stopSocket, err := serveRoutes(ctx, c, api.WithReload(localRoutes(s.monitor), func(path string) api.Reloaded { return s.askReload(ctx, path) }), s.log)
	if err != nil {
		// A disk that cannot take the socket is paged by the monitor, which must run to do so.
		s.log.Error("the command line cannot reach this daemon", "error", err)
		return stopTCP, nil
	}
	return func() { stopSocket(); stopTCP() }, nil
}

func localRoutes(m *monitor.Monitor) http.Handler { return api.Handler(m, buildVersion(), api.Local) }

// serveSocket is for a command that acts in the daemon's place.
func serveSocket(ctx context.Context, c *config.Config, m *monitor.Monitor, log *slog.Logger) (stop func(), err error) {
	return serveRoutes(ctx, c, localRoutes(m), log)
}

func serveRoutes(ctx context.Context, c *config.Config, routes http.Handler, log *slog.Logger) (stop func(), err error) {
	listener, err := api.ListenSocket(ctx, c.State.Dir)
	if err != nil {
		return nil, fmt.Errorf("cannot open the control socket: %w", err)
	}
	return api.Serve(listener, routes, log), nil
}
