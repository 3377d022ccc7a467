package lab

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"time"
)

// The parties of a triangle.
const (
	East = iota
	West
	Monitor
)

// The ports at each site of a triangle.
const (
	PostgresPort = 5432
	WebPort      = 8080
	GuardPort    = 8406
)

// Triangle is two guarded sites and a place for the monitor, each in its own network namespace with a cable to the other two.
// It has no links and no stand-ins: its plan only promotes, and nftables breaks its paths.
type Triangle struct {
	*Lab
	Spaces [3]*Namespace
}

// IP is a party's address.
func IP(party int) string { return fmt.Sprintf("10.77.0.%d", party+1) }

func at(party, port int) string { return fmt.Sprintf("%s:%d", IP(party), port) }

// StartTriangle starts the databases, the web tiers and the guards, and writes the monitor's configuration, which ends with more.
func StartTriangle(ctx context.Context, guard string, lease time.Duration, more string) (*Triangle, error) {
	t := &Triangle{Lab: &Lab{Primary: &Site{Name: "east"}, Standby: &Site{Name: "west"}, Env: map[string]string{"PG_PASSWORD": firstCluster.password}}}
	err := t.makeFolder()
	if err == nil {
		err = t.wire()
	}
	for party, site := range []*Site{t.Primary, t.Standby} {
		if err == nil {
			err = t.build(ctx, party, site, guard, lease)
		}
	}
	if err == nil {
		err = os.WriteFile(t.Path("monitor.toml"), []byte(t.configuration()+more), 0o600)
	}
	if err != nil {
		t.Close()
		return nil, err
	}
	return t, nil
}

func (t *Triangle) wire() (err error) {
	for i := range t.Spaces {
		if t.Spaces[i], err = newNamespace(); err != nil {
			return err
		}
		t.cleanup = append(t.cleanup, func() { close(t.Spaces[i].work) })
	}
	for i, space := range t.Spaces {
		script := "ip link set lo up; nft 'add table ip faults; add chain ip faults in { type filter hook input priority 0; }'"
		for j := range t.Spaces {
			if j > i {
				script += fmt.Sprintf("; ip link add name to%d type veth peer name to%d netns %d", j, i, t.Spaces[j].thread)
			}
			if j != i {
				script += fmt.Sprintf("; ip address add %s peer %s dev to%d; ip link set to%[3]d up", IP(i), IP(j), j)
			}
		}
		if err := space.Shell(script); err != nil {
			return fmt.Errorf("%w; install iproute2 and nftables (make deps does with apt)", err)
		}
	}
	return nil
}

func (t *Triangle) build(ctx context.Context, party int, site *Site, guard string, lease time.Duration) error {
	p, err := newPostgres(t.tools, t.Path(site.Name), PostgresPort, t.Env["PG_PASSWORD"])
	if err != nil {
		return err
	}
	site.Postgres, p.space, p.Options, t.cleanup = p, t.Spaces[party], "-h 0.0.0.0 -c fsync=off", append(t.cleanup, p.close)
	if party == West {
		err = p.clone(ctx, t.Primary.Postgres, at(East, PostgresPort))
	} else if err = p.create(ctx, p.unpack); err == nil {
		err = p.Shell(ctx, `printf 'host %s all 10.77.0.0/24 password\n' all replication >>"$PGDATA/pg_hba.conf"; pg_ctl reload`)
	}
	var listener net.Listener
	if err == nil {
		p.space.Do(func() { listener, err = new(net.ListenConfig).Listen(ctx, "tcp", at(party, WebPort)) })
	}
	if err != nil {
		return err
	}
	web := &http.Server{ReadTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if site.Sick.Load() || (site.Writes.Load() && site.Commit(r.Context()) != nil) {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})}
	go func() { _ = web.Serve(listener) }()
	t.cleanup = append(t.cleanup, func() { _ = web.Close() })
	if err := t.newGuard(site, guard, at(party, GuardPort), at(1-party, GuardPort), at(1-party, PostgresPort), lease); err != nil {
		return err
	}
	return site.Guard.Start()
}

func (t *Triangle) configuration() string {
	text := fmt.Sprintf(`primary = "east"
standby = "west"
mode = "auto"
detect = { interval = "1s", recheck = "300ms" }
state = { dir = "state", breaker = "failover-triggered" }
api = { listen = "" }
guard = { token = %q, allow_plaintext = true }
steps = [{ kind = "postgres" }]
`, t.Env["GUARD_TOKEN"])
	for party, site := range []*Site{t.Primary, t.Standby} {
		text += fmt.Sprintf(`[sites.%s]
postgres = %q
guard = "http://%s"
probes = [{ name = "api", url = "http://%[4]s/api", trigger = true }, { name = "auth", url = "http://%[4]s/auth" }]
`, site.Name, site.Postgres.URL("failover", at(party, PostgresPort)), at(party, GuardPort), at(party, WebPort))
	}
	return text
}

// Filter replaces the rules for the packets that reach a party.
func (t *Triangle) Filter(party int, rules ...string) error {
	script := "flush chain ip faults in"
	for _, rule := range rules {
		script += "; add rule ip faults in " + rule
	}
	return t.Spaces[party].Shell("nft '" + script + "'")
}
