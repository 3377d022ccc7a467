// Package patroni is the step that promotes a Patroni standby cluster through its REST API.
package patroni

import (
	"cmp"
	"context"
	"encoding/base64"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/pg"
	"failover-monitor/internal/remote"
	"failover-monitor/internal/takeover"
)

// Settings is the step's table in the configuration.
type Settings struct {
	// URLs lists, by site, the REST APIs of its members. The first that answers is used.
	URLs     map[string][]string `toml:"urls" is:"required,url"`
	Username string              `toml:"username" is:"local"`
	Password string              `toml:"password" is:"secret"`
	// Replication gives, by site, the host and port at which the other site's members reach its leader.
	Replication map[string]string `toml:"replication" is:"local"`
	setup.TLS
}

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	var problems setup.Problems
	setup.BySite(&problems, "urls", s.URLs, sites)
	for _, name := range slices.Sorted(maps.Keys(s.Replication)) {
		host, port, _ := net.SplitHostPort(s.Replication[name])
		if number, err := strconv.ParseUint(port, 10, 16); err != nil || host == "" || fmt.Sprint(number) != port {
			problems.Addf("replication."+name, `not a host and a port; write it like "db.example.com:5432"`)
		} else if !slices.ContainsFunc(sites, func(site actions.Site) bool { return site.Name == name }) {
			problems.Addf("replication."+name, "no site has that name")
		}
	}
	p := promoter{api{urls: s.URLs, client: problems.Client(s.TLS)}, s.Replication}
	if s.Username != "" {
		p.header = map[string]string{"Authorization": "Basic " + base64.StdEncoding.EncodeToString([]byte(s.Username+":"+s.Password))}
	}
	step, more := takeover.New(sites, p)
	return step, append(problems, more...)
}

const (
	promotion = `{"standby_cluster": null}`
	// noChange removes a key which is not there.
	noChange = `{"failover_monitor_check": null}`
	// fenceCommand makes a standby cluster that follows nothing, and marks it as our doing.
	fenceCommand = "false fenced-by-failover-monitor"
	// inFlight is how long a request that got no answer may still arrive.
	inFlight = time.Minute
)

type promoter struct {
	api
	replication map[string]string
}

// Promote removes standby_cluster, upon which Patroni promotes the standby leader.
func (p promoter) Promote(ctx context.Context, site string, server *pg.Session) error {
	config, err := p.patch(ctx, site, promotion, dynamic.standby)
	if err != nil {
		return remote.Declined(err)
	}
	if config.Pause {
		return fmt.Errorf("Patroni at %s has the order and is paused; run patronictl resume", site)
	}
	// A short wait, so that a change of leader is followed.
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	return server.AwaitPrimary(ctx)
}

// Withdrawn is true once the site is a standby cluster, long after the order.
func (p promoter) Withdrawn(ctx context.Context, site string, order actions.Order, _ pg.State) (bool, error) {
	config, err := p.config(ctx, site)
	return config.standby() && time.Since(order.At) > inFlight, err
}

// Members implements takeover.Manager.
func (p promoter) Members(ctx context.Context, site string) (takeover.Members, error) {
	cluster, err := p.roster(ctx, site)
	members := takeover.Members{Paused: cluster.Pause}
	for _, m := range cluster.Members {
		members.Running = members.Running || slices.Contains([]string{"running", "streaming", "in archive recovery", "starting", "restarting"}, m.State)
	}
	if m := cluster.leader(); m.Name != "" {
		members.Leader, members.Host, members.Port, members.Primary = m.Name, m.Host, cmp.Or(m.Port, 5432), m.Role == "leader"
	}
	return members, err
}

// Demote implements takeover.Manager.
func (p promoter) Demote(ctx context.Context, site string) error {
	_, err := p.patch(ctx, site, `{"standby_cluster": {"restore_command": "`+fenceCommand+`"}}`, func(d dynamic) bool { return !d.standby() })
	return err
}

// Restore implements takeover.Manager.
func (p promoter) Restore(ctx context.Context, site string) (bool, error) {
	ours := func(d dynamic) bool {
		return d.StandbyCluster.RestoreCommand == fenceCommand && d.StandbyCluster.Host == "" && d.StandbyCluster.Port == nil
	}
	config, err := p.patch(ctx, site, promotion, ours)
	return ours(config), err
}

// Synchronous implements takeover.Manager.
func (p promoter) Synchronous(ctx context.Context, site string) (bool, error) {
	config, err := p.config(ctx, site)
	return on(config.SynchronousMode), err
}
