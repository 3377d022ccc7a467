// Package patroni is the step that promotes a Patroni standby cluster through its REST API.
package patroni

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"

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
	setup.TLS
}

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	var problems setup.Problems
	setup.BySite(&problems, "urls", s.URLs, sites)
	p := promoter{urls: s.URLs, client: problems.Client(s.TLS)}
	if s.Username != "" {
		p.header = map[string]string{"Authorization": "Basic " + base64.StdEncoding.EncodeToString([]byte(s.Username+":"+s.Password))}
	}
	step, more := takeover.New(sites, p)
	return step, append(problems, more...)
}

type promoter struct {
	urls   map[string][]string
	header map[string]string
	client *http.Client
}

// dynamic is the part of the cluster's dynamic configuration that matters here.
type dynamic struct {
	StandbyCluster map[string]json.RawMessage `json:"standby_cluster"`
	Pause          bool                       `json:"pause"`
}

// patch applies a change to the dynamic configuration, and returns the result.
func (p promoter) patch(ctx context.Context, site, change string) (config dynamic, err error) {
	err = errors.New("no URL is configured")
	for _, base := range p.urls[site] {
		var body string
		body, err = remote.Send(ctx, p.client, remote.Request{
			Method: http.MethodPatch, URL: strings.TrimSuffix(base, "/") + "/config", Header: p.header, JSON: []byte(change),
		})
		if err == nil {
			return config, json.Unmarshal([]byte(body), &config)
		}
	}
	return config, fmt.Errorf("Patroni at %s: %w", site, err)
}

// Promote removes standby_cluster, upon which Patroni promotes the standby leader.
func (p promoter) Promote(ctx context.Context, site string, server *pg.Session) error {
	config, err := p.patch(ctx, site, `{"standby_cluster": null}`)
	if err != nil {
		return err
	}
	if config.Pause {
		return fmt.Errorf("Patroni at %s is paused; run patronictl resume", site)
	}
	// A short wait, so that a request which went astray is made again.
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	return server.AwaitPrimary(ctx)
}

// Inspect sends a patch that removes a key which is not there. It changes nothing, and shows that we may.
func (p promoter) Inspect(ctx context.Context, move actions.Move, _ *pg.Session, plan *actions.Plan) error {
	config, err := p.patch(ctx, move.To, `{"failover_monitor_check": null}`)
	switch {
	case err != nil:
		return err
	case config.Pause:
		plan.Findings = append(plan.Findings, actions.Finding{Text: "Patroni at " + move.To + " is paused, and would promote nothing", Cure: "Run patronictl resume."})
	case len(config.StandbyCluster) > 0:
		plan.Changes = append(plan.Changes, "Patroni at "+move.To+": remove standby_cluster")
	case move.Crossed:
		plan.Begun = true // Patroni has the order, and will carry it out.
	case !plan.Begun:
		plan.Findings = append(plan.Findings, actions.Finding{
			Text: "Patroni at " + move.To + " is not a standby cluster, yet the server is a replica", Cure: "Point urls and postgres at the standby cluster and its leader.",
		})
	}
	return nil
}
