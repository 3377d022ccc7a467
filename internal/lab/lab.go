// Package lab runs two sites on loopback: a real PostgreSQL primary and its streaming
// replica, health endpoints, stand-ins for the hosted services, and links that break.
// It is for the demo and the tests, and is never linked into the daemon.
package lab

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"failover-monitor/internal/lab/standin"
)

// Lab is the two sites and the services around them.
type Lab struct {
	// Dir holds the configuration, the state and the databases. Close removes it.
	Dir string
	// Primary is helsinki, and Standby is nuremberg, whichever is active.
	Primary, Standby *Site
	Cloudflare       *standin.Cloudflare
	PagerDuty        *standin.PagerDuty
	Slack            *standin.Slack
	// Links holds cloudflare, pagerduty and slack, and for each site SITE.api, .auth,
	// .db, .vault and .kubernetes from the monitor, and SITE.replication from the other site.
	Links map[string]*Link
	// Env is what monitor.env holds.
	Env map[string]string
	// Listen is the monitor's HTTP address.
	Listen string

	// Member is the monitor's name in a cluster, and cluster its [cluster] table.
	Member, cluster string

	tools      tools
	ports      *ports
	adminToken string
	cleanup    []func()
}

// Site is one site.
type Site struct {
	Name string
	// Address is what DNS holds for the site. Nothing connects to it.
	Address    string
	Postgres   *Postgres
	Vault      *standin.Vault
	Kubernetes *standin.Kubernetes
	// Guard is nil unless guards have been added.
	Guard *Guard
	// Sick makes the web tier answer 503.
	Sick atomic.Bool
	// Writes makes each health check write a row, and answer 503 if it cannot.
	Writes atomic.Bool
	// Bars makes the web tier turn the monitor away with this status, while it serves everyone else.
	Bars atomic.Int32

	certificate []byte
	kubeToken   string
}

// Start builds the lab, with both sites healthy, and writes a configuration for it.
func Start(ctx context.Context) (*Lab, error) {
	l := &Lab{Links: map[string]*Link{}, adminToken: rand.Text()}
	if err := l.start(ctx); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

func (l *Lab) start(ctx context.Context) error {
	err := l.makeFolder()
	if err != nil {
		return err
	}
	if l.ports, err = reservePorts(); err != nil {
		return err
	}
	l.cleanup = append(l.cleanup, func() { _ = l.ports.Close() })
	l.Listen = l.Address()

	hook := "/services/T0/B0/" + rand.Text()
	l.Env = map[string]string{
		"CF_API_TOKEN": rand.Text(), "CF_ZONE_ID": strings.Repeat("0f", 16), "PAGERDUTY_KEY": rand.Text() + "000000",
		"VAULT_ROLE_ID": rand.Text(), "VAULT_SECRET_ID": rand.Text(), "PG_PASSWORD": firstCluster.password, "FAILOVER_TOKEN": rand.Text(),
	}
	l.Cloudflare = standin.NewCloudflare(l.Env["CF_API_TOKEN"], l.Env["CF_ZONE_ID"])
	l.PagerDuty, l.Slack = standin.NewPagerDuty(l.Env["PAGERDUTY_KEY"]), standin.NewSlack(hook)
	l.Primary, l.Standby = &Site{Name: "helsinki", Address: "192.0.2.10"}, &Site{Name: "nuremberg", Address: "198.51.100.10"}
	err = errors.Join(
		l.Serve("cloudflare", l.Cloudflare), l.Serve("pagerduty", l.PagerDuty), l.Serve("slack", l.Slack),
		l.build(l.Primary, 2), l.build(l.Standby, 0))
	if err != nil {
		return err
	}
	l.Env["SLACK_WEBHOOK"], l.Env["VAULT_ADDR"] = l.URL("slack")+hook, l.URL(l.Standby.Name+".vault")
	l.Cloudflare.Set(
		standin.Record{Type: "A", Name: "api.example.com", Content: l.Primary.Address, TTL: 60},
		standin.Record{Type: "A", Name: "auth.example.com", Content: l.Primary.Address, TTL: 60},
		standin.Record{Type: "A", Name: "app.example.com", Content: l.Primary.Address, Proxied: true, Comment: "storefront", Tags: []string{"team:web"}})
	if err := l.Primary.Postgres.create(ctx, l.Primary.Postgres.unpack); err != nil {
		return err
	}
	if err := l.Rebuild(ctx, l.Standby); err != nil {
		return err
	}
	return l.Configure()
}

// makeFolder finds the tools, and makes the lab's folder.
func (l *Lab) makeFolder() (err error) {
	if l.tools, err = findTools(); err != nil {
		return err
	}
	if l.Dir, err = os.MkdirTemp("", "failover-lab-"); err != nil {
		return err
	}
	l.cleanup = append(l.cleanup, func() { _ = os.RemoveAll(l.Dir) })
	return os.Chmod(l.Dir, 0o711) // The databases' owner must get through.
}

func (l *Lab) build(site *Site, replicas int32) error {
	const startUp = 200 * time.Millisecond
	site.kubeToken = rand.Text()
	site.Vault = standin.NewVault(l.Env["VAULT_ROLE_ID"], l.Env["VAULT_SECRET_ID"])
	site.Kubernetes = standin.NewKubernetes(site.kubeToken, l.adminToken)
	for name, resource := range map[string]string{"api": "deployments", "auth": "deployments", "search": "statefulsets"} {
		site.Kubernetes.Put(standin.Workload{Resource: resource, Name: name, Image: name + ":1.4", Replicas: replicas, StartUp: startUp})
	}
	var err error
	if site.Postgres, err = l.newServer(site.Name); err != nil {
		return err
	}

	kubernetes := l.server(site.Kubernetes)
	kubernetes.StartTLS()
	site.certificate = kubernetes.Certificate().Raw
	return errors.Join(
		l.link(site.Name+".kubernetes", kubernetes.Listener.Addr().String()),
		l.link(site.Name+".db", site.Postgres.Address()), l.link(site.Name+".replication", site.Postgres.Address()),
		l.Serve(site.Name+".api", site.health("api")), l.Serve(site.Name+".auth", site.health("auth")), l.Serve(site.Name+".vault", site.Vault))
}

// Serving reports whether one of the site's workloads would take a request.
func (s *Site) Serving(workload string) bool {
	return !s.Sick.Load() && s.Kubernetes.Get(workload).Ready() > 0
}

func (s *Site) health(workload string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if status := s.Bars.Load(); status != 0 {
			w.WriteHeader(int(status))
		} else if !s.Serving(workload) || (s.Writes.Load() && s.Commit(r.Context()) != nil) {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}
}

func (l *Lab) server(handler http.Handler) *httptest.Server {
	server := httptest.NewUnstartedServer(handler)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	l.cleanup = append(l.cleanup, server.Close, server.CloseClientConnections)
	return server
}

// Serve puts a handler behind a new link.
func (l *Lab) Serve(name string, handler http.Handler) error {
	server := l.server(handler)
	server.Start()
	return l.link(name, server.Listener.Addr().String())
}

func (l *Lab) link(name, target string) error {
	link, err := newLink(l.ports.take(), target)
	l.Links[name] = link
	l.cleanup = append(l.cleanup, func() { _ = link.Set(Refuse) })
	return err
}

// URL is the plain HTTP address of a link.
func (l *Lab) URL(link string) string { return "http://" + l.Links[link].Address() }

// Close stops everything and removes the lab's folder.
func (l *Lab) Close() {
	for _, undo := range slices.Backward(l.cleanup) {
		undo()
	}
	l.cleanup = nil
}

// Other returns the site that is not the given one.
func (l *Lab) Other(site *Site) *Site {
	if site == l.Primary {
		return l.Standby
	}
	return l.Primary
}

// Set changes the named links. A site's name stands for all of its links.
func (l *Lab) Set(mode Mode, names ...string) error {
	var errs []error
	for _, name := range names {
		found := false
		for full, link := range l.Links {
			// A guard's calls to its peer come from its own site.
			outgoing := strings.HasSuffix(full, ".peer") && (name == l.Primary.Name || name == l.Standby.Name)
			if full == name || strings.HasPrefix(full, name+".") || outgoing {
				found, errs = true, append(errs, link.Set(mode))
			}
		}
		if !found {
			errs = append(errs, fmt.Errorf("no link or site is called %q", name))
		}
	}
	return errors.Join(errs...)
}

// Destroy crashes a site's database and its guard, and cuts all of its links.
func (l *Lab) Destroy(ctx context.Context, site *Site, mode Mode) error {
	// In this order a silent loss stays silent, and a loud one does not outlive its replication.
	defer site.Guard.Kill()
	if mode == Blackhole {
		return errors.Join(l.Set(mode, site.Name), site.Postgres.Crash(ctx))
	}
	return errors.Join(site.Postgres.Crash(ctx), l.Set(mode, site.Name))
}

// Revive brings a destroyed site back as it was, but for its guard.
func (l *Lab) Revive(ctx context.Context, site *Site) error {
	return errors.Join(site.Postgres.Start(ctx), l.Set(Refuse, site.Name), l.Set(Open, site.Name))
}

// Source is the connection string by which a site's database follows the other's.
func (l *Lab) Source(site *Site) string {
	return site.Postgres.URL("postgres", l.Links[l.Other(site).Name+".replication"].Address())
}

// Rebuild makes a site's database a new replica of the other's, and opens the site's links.
func (l *Lab) Rebuild(ctx context.Context, site *Site) error {
	return errors.Join(site.Postgres.clone(ctx, l.Other(site).Postgres, l.Links[l.Other(site).Name+".replication"].Address()), l.Set(Open, site.Name))
}

// Resolve returns the site that api.example.com points at, or nil.
func (l *Lab) Resolve() *Site {
	for _, record := range l.Cloudflare.Records("api.example.com") {
		for _, site := range []*Site{l.Primary, l.Standby} {
			if record.Content == site.Address {
				return site
			}
		}
	}
	return nil
}
