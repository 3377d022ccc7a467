package lab

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"syscall"

	"failover-monitor/internal/remote"
)

const patroniConfig = `
scope: %[1]s
name: %[8]s
etcd: {host: "%[2]s"}
restapi: {listen: "%[3]s", connect_address: "%[3]s", authentication: {username: admin, password: "%[4]s"}}
watchdog: {mode: "off"}
bootstrap:
  dcs: {ttl: 30, loop_wait: 1, retry_timeout: 10, %[5]s}
postgresql:
  listen: "%[6]s"
  connect_address: "%[6]s"
  data_dir: "%[7]s/data"
  pgpass: "%[7]s/pgpass"
  basebackup: [{checkpoint: fast}]
  authentication: {superuser: {username: postgres, password: "%[4]s"}, replication: {username: postgres, password: "%[4]s"}}
`

// Patroni is one real member of a site's cluster. The user of its REST API is admin, with the databases' password.
type Patroni struct {
	Name, API string
	Postgres  *Postgres
	process   *Process
}

// StartPatroni hands a site's database to a real Patroni, and adds a second member.
// It returns both, the leader first. The standby site becomes a standby cluster.
func (l *Lab) StartPatroni(ctx context.Context, site *Site, etcd *Etcd) ([]*Patroni, error) {
	standby, prepare, ready := "", "pg_ctl stop", "SELECT NOT pg_is_in_recovery()"
	if site == l.Standby {
		standby = fmt.Sprintf("standby_cluster: {host: 127.0.0.1, port: %d}", l.Links[l.Primary.Name+".replication"].port)
		prepare, ready = `pg_ctl stop; rm -rf "$PGDATA"`, Streaming
	}
	second, err := l.newServer(site.Name + "-2")
	if err = errors.Join(err, site.Postgres.Shell(ctx, prepare)); err != nil {
		return nil, err
	}
	var members []*Patroni
	for i, p := range []*Postgres{site.Postgres, second} {
		address := l.Address()
		member := &Patroni{Name: fmt.Sprintf("%s-%d", site.Name, i+1), API: "http://" + address, Postgres: p}
		config := fmt.Appendf(nil, patroniConfig, site.Name, etcd.Address, address, p.password, standby, p.Address(), p.dir, member.Name)
		if err := os.WriteFile(filepath.Join(p.dir, "patroni.yml"), config, 0o644); err != nil {
			return nil, err
		}
		if member.process, err = p.Spawn(`unset PGDATA PGPORT PGPASSWORD; exec patroni patroni.yml`); err != nil {
			return nil, err
		}
		l.cleanup = append(l.cleanup, func() { member.process.Stop(syscall.SIGKILL) })
		if err := p.AwaitTrue(ctx, ready); err != nil {
			return nil, fmt.Errorf("%w; Patroni said:\n%s", err, member.process.Output())
		}
		members, ready = append(members, member), Streaming
	}
	return members, nil
}

// Stop shuts the member down with its server, as systemctl does.
func (p *Patroni) Stop() { p.process.Stop(syscall.SIGTERM) }

// Kill ends the member and its server without warning.
func (p *Patroni) Kill(ctx context.Context) error {
	p.process.Stop(syscall.SIGKILL)
	return p.Postgres.Crash(ctx)
}

// Output is the member's log.
func (p *Patroni) Output() string { return p.process.Output() }

// Call makes a request of the member's API, and returns the body of a 2xx answer.
func (p *Patroni) Call(ctx context.Context, method, path, body string) (string, error) {
	login := base64.StdEncoding.EncodeToString([]byte("admin:" + p.Postgres.password))
	return remote.Send(ctx, remote.Client(&http.Transport{DisableKeepAlives: true}), remote.Request{
		Method: method, URL: p.API + path, Header: map[string]string{"Authorization": "Basic " + login}, JSON: []byte(body),
	})
}
