package torture

import (
	"fmt"
	"slices"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

const (
	interval = time.Second
	recheck  = 300 * time.Millisecond
	// window is the least time that three failed rounds span.
	window = 2 * recheck

	namesOption = " -c synchronous_standby_names='*'"
)

// estate is how a team has set things up.
type estate struct {
	// Commit is synchronous_commit, and CommitOn where it is set: for the server, on its command line, the database or the role.
	Commit, CommitOn string
	// Synchronous is where synchronous_standby_names is set, if anywhere.
	Synchronous                                         string
	FirstGrants, Slot, SecondReplica, Relay, Cascade    bool
	Pooler, Reader, Serializable, CheckWrites, Idle     bool
	FenceOnReturn, LittleLoss, SuperuserWrites, Patient bool
}

func drawEstate(d dice) estate {
	return estate{
		Commit:      pick(d, "on", "on", "off", "off", "local", "remote_write", "remote_apply"),
		CommitOn:    pick(d, "server", "server", "command line", "database", "role"),
		Synchronous: pick(d, "", "", "", "", "", "postgresql.conf", "ALTER SYSTEM", "command line"),
		FirstGrants: d.chance(25), Slot: d.chance(30), SecondReplica: d.chance(15), Relay: d.chance(15), Cascade: d.chance(10),
		Pooler: d.chance(25), Reader: d.chance(20), Serializable: d.chance(15), CheckWrites: d.chance(30), Idle: d.chance(20),
		FenceOnReturn: d.chance(40), LittleLoss: d.chance(25), SuperuserWrites: d.chance(10), Patient: d.chance(30),
	}
}

// build makes the lab into the estate, and starts its clients.
func (w *world) build() {
	east, west := w.east.Postgres, w.west.Postgres
	ok := func(err error) { w.t.Helper(); expect.OK(w.t, err) }
	for _, server := range []*lab.Postgres{east, west} {
		// No fault here loses the machine's cache, and many labs share its disk.
		ok(server.Shell(w.ctx, `echo 'fsync = off' >>"$PGDATA/postgresql.conf"; pg_ctl reload`))
		if w.Pooler {
			ok(w.AddPooler(w.ctx, server))
		}
		if w.Serializable {
			ok(server.Set(w.ctx, "default_transaction_isolation = serializable"))
		}
	}
	if w.FirstGrants {
		ok(east.Exec(w.ctx, "postgres", "REVOKE ALTER SYSTEM ON PARAMETER local_preload_libraries FROM failover"))
	}
	w.replicate()
	w.configureCommits()
	ok(west.AwaitTrue(w.ctx, lab.Streaming))
	if w.Reader {
		ok(west.Set(w.ctx, "max_standby_streaming_delay = -1", "max_standby_archive_delay = -1"))
		end, err := west.Read(w.ctx, "app")
		ok(err)
		w.t.Cleanup(end)
	}

	safety := fmt.Sprintf("max_data_loss = %q\nfence_on_return = %t", map[bool]string{true: "3s", false: "60s"}[w.LittleLoss], w.FenceOnReturn)
	ok(w.Configure(append(w.edits(), `"1s"`, fmt.Sprintf("%q", interval), `"300ms"`, fmt.Sprintf("%q", recheck), `max_data_loss = "60s"`, safety,
		`kind = "postgres"`, fmt.Sprintf("kind = \"postgres\"\ntimeout = %q", map[bool]string{true: "5m", false: "4s"}[w.Patient]),
		`zone_id =`, "timeout = \"3s\"\nzone_id =")...))

	for _, site := range []*lab.Site{w.east, w.west} {
		if site.Writes.Store(w.CheckWrites); w.SuperuserWrites {
			ok(east.Exec(w.ctx, "postgres", "CREATE ROLE admin_"+site.Name+" SUPERUSER LOGIN PASSWORD '"+w.Env["PG_PASSWORD"]+"'"))
		}
	}
	w.startClients()
}

// edits leaves out what an earlier release would refuse, unless it is needed.
func (w *world) edits() []string {
	if w.goesBack {
		return slices.Clone(lab.Brisk)
	}
	return nil
}

func (w *world) startClients() {
	pause := map[bool]time.Duration{true: 3 * time.Second, false: 25 * time.Millisecond}[w.Idle]
	for _, site := range []*lab.Site{w.east, w.west} {
		loads := []lab.Load{{Insist: true}, {}}
		if w.SuperuserWrites {
			loads[1] = lab.Load{Insist: true, Role: "admin_" + site.Name}
		}
		for _, load := range loads {
			load.Route, load.Writers, load.Pause, load.Retry = func() *lab.Site { return site }, 1, pause, 100*time.Millisecond
			client := lab.Write(w.ctx, load)
			w.clients = append(w.clients, client)
			w.t.Cleanup(client.Stop)
		}
	}
}

func (w *world) replicate() {
	upstream := w.east.Postgres
	var err error
	if w.Relay {
		upstream, err = w.AddRelay(w.ctx)
		expect.OK(w.t, err)
	}
	if w.SecondReplica {
		_, err = w.AddReplica(w.ctx, "second", w.east.Postgres)
		expect.OK(w.t, err)
	}
	if w.Cascade {
		_, err = w.AddReplica(w.ctx, "cascade", w.west.Postgres)
		expect.OK(w.t, err)
	}
	if w.Slot {
		expect.OK(w.t, upstream.Exec(w.ctx, "postgres", "SELECT pg_create_physical_replication_slot('standby', true)"))
		expect.OK(w.t, w.west.Postgres.Set(w.ctx, "primary_slot_name = standby"))
	}
}

func (w *world) configureCommits() {
	east, commit := w.east.Postgres, "synchronous_commit = "+w.Commit
	switch w.CommitOn {
	case "database":
		expect.OK(w.t, east.Exec(w.ctx, "postgres", "ALTER DATABASE postgres SET "+commit))
	case "role":
		expect.OK(w.t, east.Exec(w.ctx, "postgres", "ALTER ROLE app SET "+commit))
	}
	for _, server := range []*lab.Postgres{w.west.Postgres, east} {
		switch w.CommitOn {
		case "server":
			expect.OK(w.t, server.Set(w.ctx, commit))
		case "command line":
			server.Options += " -c synchronous_commit=" + w.Commit
		}
		switch {
		case w.Synchronous == "postgresql.conf":
			expect.OK(w.t, server.Shell(w.ctx, `echo "synchronous_standby_names = '*'" >>"$PGDATA/postgresql.conf"; pg_ctl reload`))
		case w.Synchronous == "ALTER SYSTEM":
			expect.OK(w.t, server.Set(w.ctx, "synchronous_standby_names = 'ANY 1 (*)'"))
		case w.Synchronous == "command line" && server == east:
			server.Options += namesOption
		}
		if server.Options != "" {
			expect.OK(w.t, server.Restart(w.ctx))
		}
	}
}
