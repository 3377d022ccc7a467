package rejoin_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/tlsfiles"
)

func (p *pair) client(site *lab.Site, token string) *wire.Client {
	files, err := tlsfiles.NewClient("", "", "")
	p.ok(err)
	return wire.NewClient("http://"+site.Guard.Address, token, files)
}

// ask repeats a request until its answer is one that is waited for.
func (p *pair) ask(site *lab.Site, request wire.RejoinRequest, done func(wire.Rejoin) bool) (answer wire.Rejoin) {
	p.t.Helper()
	client := p.client(site, p.Env["GUARD_TOKEN"])
	p.ok(lab.Until(p.ctx, "an answer about the rejoin", func() bool {
		var err error
		answer, err = client.Rejoin(p.ctx, request)
		return err == nil && done(answer)
	}))
	return answer
}

func ended(r wire.Rejoin) bool { return r.State != wire.RejoinRunning }

func (p *pair) report(site *lab.Site) wire.Report {
	p.t.Helper()
	reply, err := p.client(site, p.Env["GUARD_TOKEN"]).Call(p.ctx, wire.Request{})
	p.ok(err)
	return reply.Report
}

func TestTheDaemonRejoinsWhenItIsAsked(t *testing.T) {
	p := newPair(t)
	p.ok(p.east.Guard.Start())
	dryRun, attempt := wire.RejoinRequest{To: p.east.Name}, wire.RejoinRequest{Attempt: "first"}

	// On the primary it is refused, although nothing is amiss with the host.
	refusal := p.ask(p.east, dryRun, ended)
	expect.Equal(t, []string{refusal.State, refusal.Unready}, []string{wire.RejoinFailed, ""})
	expect.Has(t, refusal.Error, "is a replica")
	undo := p.edit(p.east, `rejoin:`, "failover:")
	expect.Has(t, p.ask(p.east, dryRun, ended).Unready, "lacks pg_ls_dir", "REPLICATION", "grants/rejoin.sql")
	undo()
	expect.Has(t, p.ask(p.east, wire.RejoinRequest{Attempt: "early"}, ended).Error, "is a replica")

	// With this much to write, the new primary's first checkpoint lasts minutes. Until then pg_rewind 15 sees one timeline.
	p.sql(p.east, "CREATE TABLE ballast WITH (fillfactor = 10) AS SELECT repeat('x', 500) FROM generate_series(1, 1500)")
	first := p.failOver(p.east, 3)
	for want, request := range map[string]wire.RejoinRequest{
		"not of nuremberg": {To: p.west.Name, Attempt: "a"}, "not 42": {Cluster: "42", Attempt: "a"}, "HTTP 400": {Attempt: strings.Repeat("a", 64)},
	} {
		_, err := p.client(p.east, p.Env["GUARD_TOKEN"]).Rejoin(p.ctx, request)
		expect.Has(t, err, want)
	}
	_, err := p.client(p.east, "another token, of enough length").Rejoin(p.ctx, attempt)
	expect.Has(t, err, "HTTP 401")
	expect.Equal(t, p.ask(p.east, wire.RejoinRequest{Attempt: "early"}, ended).State, wire.RejoinFailed)
	planned := p.ask(p.east, dryRun, ended)
	expect.Equal(t, planned.State, wire.RejoinPlanned)
	expect.Has(t, planned.Lines, "1 lost transaction", "Method: pg_rewind")
	expect.Equal(t, fmt.Sprint(exists(p.data(p.east, "standby.signal")), p.report(p.east).Rescue), "false <nil>")

	// While it is at work the guard answers for its cluster, nothing starts the server, and no second rejoin begins.
	cluster := p.report(p.east).Cluster
	expect.Equal(t, p.show(p.west, "SELECT timeline_id FROM pg_control_checkpoint()"), "1")
	undo = p.wrap(p.east, "pg_rewind", `"$real" "$@" >../rewound 2>&1; touch ../rewinding; exec sleep 600`)
	p.ask(p.east, attempt, func(wire.Rejoin) bool { return exists(p.east.Guard.Path("rewinding")) })
	p.ok(lab.Until(p.ctx, "the rescue in the report", func() bool { return p.report(p.east).Rescue != nil }))
	rewound, _ := os.ReadFile(p.east.Guard.Path("rewound"))
	expect.Has(t, string(rewound), "Done!")
	during := p.report(p.east)
	expect.Equal(t, []string{during.Cluster, during.Role, during.Server, during.Error}, []string{cluster, wire.Replica, wire.Stopped, ""})
	expect.Has(t, p.guard(p.east, 1, "rejoin", "--yes"), "another rejoin")
	expect.Has(t, p.guard(p.east, 1, "permit"), "unfinished")
	expect.Has(t, p.guard(p.east, 1, "start"), "unfinished")
	expect.Has(t, p.ask(p.east, wire.RejoinRequest{Attempt: "second"}, func(wire.Rejoin) bool { return true }).Progress, "another rejoin")

	p.east.Guard.Kill()
	undo()
	p.ok(p.east.Guard.Start())
	done := p.ask(p.east, attempt, ended)
	expect.Equal(t, []string{done.State, done.Error}, []string{wire.RejoinDone, ""})
	expect.Has(t, done.Lines, "Saved in", "pg_rewind broke off", "It streams")
	p.follows(p.east)
	expect.Equal(t, p.ask(p.east, attempt, ended), done)
	expect.Has(t, p.ask(p.east, wire.RejoinRequest{Attempt: "second"}, ended).Lines, "left alone")

	rescue := p.report(p.east).Rescue
	expect.Equal(t, []int64{rescue.Transactions, rescue.Rows}, []int64{1, 3})
	expect.Equal(t, p.rescued("Saved in "+rescue.Folder+":"), orders(first, 3))
	expect.Has(t, p.guard(p.east, 0, "status"), "rescue "+rescue.Folder)
	expect.Lacks(t, p.east.Guard.Output(), p.Env["PG_PASSWORD"], "killed the server", "starting the server again")
}
