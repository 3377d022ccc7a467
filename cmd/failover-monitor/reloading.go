package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"failover-monitor/internal/api"
	"failover-monitor/internal/config"
	"failover-monitor/internal/monitor"
	"failover-monitor/internal/tomlfile"
)

const stopping = "the daemon is stopping"

// reloadOn does the reloads that a signal or the command asks for, one at a time.
func (s *service) reloadOn(ctx context.Context, hangup <-chan os.Signal) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-hangup:
			s.reload(ctx)
		case answer := <-s.reloads:
			answer <- s.reload(ctx)
		}
	}
}

// askReload waits for a reload, unless the caller means another file than ours, and would believe that it had been taken.
func (s *service) askReload(ctx context.Context, meant string) (outcome api.Reloaded) {
	path, _ := filepath.Abs(s.source.Path)
	if meant != "" && !sameFile(meant, path) {
		return api.Reloaded{Path: path, Refusal: fmt.Sprintf("the daemon reads %s, and not %s; put the change there, and reload with that as --config", path, meant)}
	}
	answer := make(chan api.Reloaded, 1)
	select {
	case s.reloads <- answer:
		outcome = <-answer
	case <-ctx.Done():
		outcome.Refusal = stopping
	}
	outcome.Path = path
	return outcome
}

func sameFile(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return a == b || (errA == nil && errB == nil && os.SameFile(first, second))
}

func (s *service) reload(ctx context.Context) api.Reloaded {
	c, e, err := s.load(ctx)
	if err == nil {
		err = cmp.Or(needsRestart(s.config.Load(), c), strandsGuards(s.monitor.Status(), e))
	}
	if ctx.Err() != nil {
		return api.Reloaded{Refusal: stopping}
	}
	if err != nil {
		s.monitor.RejectReload(err)
		_, invalid := errors.AsType[*tomlfile.Error](err)
		return api.Reloaded{Refusal: err.Error(), Invalid: invalid} // The loader has scrubbed it.
	}
	var notes []string
	for _, old := range []struct {
		why       string
		variables []string
	}{
		{"the environment hides new values in the env file; restart to use them", c.Stale},
		{"drivers and SDKs keep the environment of the start; restart to give them the env file's new values", s.environment.Outdated()},
	} {
		if names := strings.Join(old.variables, " "); names != "" {
			s.log.Warn(old.why, "variables", names)
			notes = append(notes, old.why+": "+names)
		}
	}
	s.config.Store(c)
	s.monitor.Reload(e)
	if s.monitor.Status().Executing {
		notes = append(notes, "the run that is under way keeps the plan that it began with")
	}
	if c.Cluster != nil {
		notes = append(notes, "only this member has reloaded; do the same on the others")
	}
	return api.Reloaded{Notes: notes}
}

// needsRestart refuses changes to what the breaker, the open pages and the listener are tied to.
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
