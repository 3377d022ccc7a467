package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

const patroniConfig = `
scope: %[1]s
name: %[1]s-1
etcd: {host: "%[2]s"}
restapi: {listen: "%[3]s", connect_address: "%[3]s", authentication: {username: admin, password: "%[4]s"}}
watchdog: {mode: "off"}
bootstrap:
  dcs: {ttl: 30, loop_wait: 2, retry_timeout: 10, %[5]s}
postgresql:
  listen: "%[6]s"
  connect_address: "%[6]s"
  data_dir: "%[7]s/data"
  pgpass: "%[7]s/pgpass"
  basebackup: [{checkpoint: fast}]
  authentication: {superuser: {username: postgres, password: "%[4]s"}, replication: {username: postgres, password: "%[4]s"}}
`

// StartPatroni hands a site's database to a real Patroni, and returns the URL of its REST API,
// whose user is admin with the databases' password. The standby site becomes a standby cluster.
func (l *Lab) StartPatroni(ctx context.Context, site *Site, etcd *Etcd) (string, error) {
	p, api := site.Postgres, l.Address()
	standby, prepare, ready := "", "pg_ctl stop", "SELECT NOT pg_is_in_recovery()"
	if site == l.Standby {
		standby = fmt.Sprintf("standby_cluster: {host: 127.0.0.1, port: %d}", l.Links[l.Primary.Name+".replication"].port)
		prepare, ready = `pg_ctl stop; rm -rf "$PGDATA"`, "SELECT count(*) = 1 FROM pg_stat_wal_receiver WHERE status = 'streaming'"
	}
	config := fmt.Appendf(nil, patroniConfig, site.Name, etcd.Address, api, p.password, standby, p.Address(), p.dir)
	if err := errors.Join(os.WriteFile(filepath.Join(p.dir, "patroni.yml"), config, 0o644), p.Shell(ctx, prepare)); err != nil {
		return "", err
	}
	process, err := p.Spawn(`unset PGDATA PGPORT PGPASSWORD; exec patroni patroni.yml`)
	if err != nil {
		return "", err
	}
	l.cleanup = append(l.cleanup, func() { process.Stop(syscall.SIGKILL) })
	if err := p.AwaitTrue(ctx, ready); err != nil {
		return "", fmt.Errorf("%w; Patroni said:\n%s", err, process.Output())
	}
	return "http://" + api, nil
}
