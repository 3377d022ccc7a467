package bench

import (
	"fmt"
	"strings"
	"syscall"
	"time"

	"failover-monitor/internal/lab"
)

// contender is a failover tool at one setting.
type contender struct {
	name string
	// cycle is how often it looks at the primary.
	cycle time.Duration
	// arm sets it to watch a rig, and returns how to find the start of its cycle and how to lose the primary's node.
	arm func(*rig) (tick func(), strike func() error)
}

func monitored(binary, name string, cycle time.Duration, mode lab.Mode, keys ...string) contender {
	return contender{"failover-monitor, " + name, cycle, func(r *rig) (func(), func() error) {
		canary, rounds := r.canary()
		r.watch(binary, detect(append([]string{canary}, keys...)...)...)
		if mode == lab.Blackhole {
			return func() { <-rounds }, func() error { return r.Destroy(r.ctx, r.Primary, mode) }
		}
		return func() { <-rounds }, r.kill
	}}
}

// agent starts a peer's program beside a site's database. All that it starts in its group ends with the rig.
func (r *rig) agent(site *lab.Site, script string) *lab.Process {
	return r.keep(site.Postgres.Spawn("unset PGPORT\n" + script))
}

// nextLine returns a function that waits until p logs text once more.
func (r *rig) nextLine(p *lab.Process, text string) func() {
	return func() {
		seen, deadline := strings.Count(p.Output(), text), time.Now().Add(time.Minute)
		for strings.Count(p.Output(), text) == seen && time.Now().Before(deadline) {
			time.Sleep(2 * time.Millisecond)
		}
	}
}

// killNode takes the primary's agent along with its database.
func (r *rig) killNode(agent *lab.Process) func() error {
	return func() error {
		defer agent.KillGroup()
		return r.kill()
	}
}

func port(address string) string { return address[strings.LastIndex(address, ":")+1:] }

func patroni(name string, ttl, loop, retry int) contender {
	return patroniLosing(name, ttl, loop, retry, (*rig).killNode)
}

// silenceNode freezes the primary's agent, whose port then takes connections and answers none, and drops the site's packets.
func (r *rig) silenceNode(agent *lab.Process) func() error {
	return func() error {
		agent.Signal(syscall.SIGSTOP)
		return r.Destroy(r.ctx, r.Primary, lab.Blackhole)
	}
}

func patroniLosing(name string, ttl, loop, retry int, lose func(*rig, *lab.Process) func() error) contender {
	return contender{"Patroni, " + name, time.Duration(loop) * time.Second, func(r *rig) (func(), func() error) {
		etcd, err := r.StartEtcd(1, "--enable-v2")
		r.ok(err)
		var agents []*lab.Process
		for _, site := range r.sites() {
			agent := r.agent(site, fmt.Sprintf(`pg_ctl stop
cat >patroni.yml <<END
scope: bench
name: %[1]s
etcd: {host: "%[2]s"}
restapi: {listen: "%[3]s", connect_address: "%[3]s"}
watchdog: {mode: "off"}
bootstrap: {dcs: {ttl: %[5]d, loop_wait: %[6]d, retry_timeout: %[7]d}}
postgresql:
  listen: "%[4]s"
  connect_address: "%[4]s"
  data_dir: $PGDATA
  pgpass: $HOME/pgpass
  authentication: {superuser: {username: postgres, password: $PGPASSWORD}, replication: {username: postgres, password: $PGPASSWORD}}
END
PGPORT=%[8]s pg_ctl start -l server.log
unset PGDATA PGPASSWORD; exec patroni patroni.yml`,
				site.Name, etcd[0].Address, r.Address(), site.Postgres.Address(), ttl, loop, retry, port(site.Postgres.Address())))
			r.logged(agent, "no action. I am")
			agents = append(agents, agent)
		}
		return r.nextLine(agents[0], "no action. I am"), lose(r, agents[0])
	}}
}

func repmgr(name string, cycle time.Duration, settings string) contender {
	return contender{"repmgrd, " + name, cycle, func(r *rig) (func(), func() error) {
		var agents []*lab.Process
		for i, site := range r.sites() {
			r.shell(site, fmt.Sprintf(`cat >repmgr.conf <<END
node_id = %d
node_name = '%s'
conninfo = 'host=127.0.0.1 port=$PGPORT user=postgres dbname=postgres connect_timeout=2'
data_directory = '$PGDATA'
failover = 'automatic'
promote_command = 'repmgr -f $HOME/repmgr.conf standby promote'
follow_command = 'repmgr -f $HOME/repmgr.conf standby follow --upstream-node-id=%%n'
log_status_interval = 1
%s
END
echo "shared_preload_libraries = repmgr" >>"$PGDATA/postgresql.conf"
echo "cluster_name = %[2]s" >>"$PGDATA/postgresql.conf"
pg_ctl restart -l server.log`, i+1, site.Name, settings))
		}
		r.streaming()
		r.shell(r.Primary, `repmgr -f repmgr.conf primary register`)
		r.ok(r.Standby.Postgres.AwaitTrue(r.ctx, "SELECT count(*) = 1 FROM repmgr.nodes"))
		r.shell(r.Standby, `repmgr -f repmgr.conf standby register --wait-sync=30`)
		for _, site := range r.sites() {
			agents = append(agents, r.agent(site, `exec repmgrd -f repmgr.conf --daemonize=false --no-pid-file`))
		}
		r.logged(agents[1], "in normal state")
		return r.nextLine(agents[1], "in normal state"), r.killNode(agents[0])
	}}
}

func (r *rig) streaming() {
	r.ok(r.Standby.Postgres.AwaitTrue(r.ctx, "SELECT count(*) = 1 FROM pg_stat_wal_receiver WHERE status = 'streaming' AND to_regclass('orders') IS NOT NULL"))
}

// autoFailover builds a pair of its own in the place of the rig's. Its loops log nothing, so it is struck at any moment.
func autoFailover(name string, cycle time.Duration, settings ...string) contender {
	// Without a host name and an address to listen on, pg_autoctl would look beyond loopback.
	const create = `export XDG_RUNTIME_DIR=$HOME PGHOST=$HOME PG_REGRESS_SOCK_DIR=$HOME PGUSER=postgres
exec pg_autoctl create %s --pgport %s --hostname 127.0.0.1 --listen 127.0.0.1 --auth trust --no-ssl --pgctl "$(command -v pg_ctl)" --run`
	return contender{"pg_auto_failover, " + name, cycle, func(r *rig) (func(), func() error) {
		for _, site := range r.sites() {
			r.shell(site, `pg_ctl stop -m immediate; rm -rf "$PGDATA"`)
		}
		// Killed, it would leave its semaphores and its servers' shared memory behind.
		r.undo = append(r.undo, func() {
			for _, site := range r.sites() {
				r.shell(site, `find . -name pg_autoctl.pid -exec sed -n 5p {} \; | xargs -r -n 1 ipcrm -s
find . -name postmaster.pid -exec awk 'NR == 7 { print $2 }' {} \; | xargs -r -n 1 ipcrm -m || true`)
			}
		})
		address := r.Address()
		psql := fmt.Sprintf("psql -h 127.0.0.1 -p %s -U postgres -d pg_auto_failover -At -c ", port(address))
		r.logged(r.agent(r.Standby, fmt.Sprintf(create, `monitor --pgdata "$PGDATA-monitor"`, port(address))), "monitor instance is now ready")
		for _, setting := range settings {
			r.shell(r.Standby, psql+`"ALTER SYSTEM SET pgautofailover.`+setting+`" -c "SELECT pg_reload_conf()"`)
		}
		var agents []*lab.Process
		for i, site := range r.sites() {
			node := fmt.Sprintf("postgres --name %s --dbname postgres --monitor postgres://autoctl_node@%s/pg_auto_failover", site.Name, address)
			agents = append(agents, r.agent(site, fmt.Sprintf(create, node, port(site.Postgres.Address()))))
			r.until("the node's state", func() bool {
				return r.Standby.Postgres.Shell(r.ctx, fmt.Sprintf(`[ "$(%s "SELECT string_agg(reportedstate::text, ' ' ORDER BY nodeid) FROM pgautofailover.node")" = %q ] || { sleep 0.3; false; }`,
					psql, []string{"single", "primary secondary"}[i])) == nil
			})
		}
		r.ok(r.Primary.Postgres.Exec(r.ctx, "postgres", "CREATE TABLE orders (id bigint)"))
		return func() {}, r.killNode(agents[0])
	}}
}
