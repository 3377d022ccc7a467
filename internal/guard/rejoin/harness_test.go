package rejoin_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/pg"
)

// bin has failover-guard, where the servers' owner can reach it.
var bin string

func TestMain(m *testing.M) {
	if os.Getenv(stepsVariable) != "" {
		rejoinAndDie()
	}
	var err error
	if bin, err = os.MkdirTemp("", "failover-bin-"); err != nil {
		panic(err)
	}
	code := 1
	if output, err := exec.Command("go", "build", "-o", bin+"/", "../../../cmd/failover-guard").CombinedOutput(); errors.Join(err, os.Chmod(bin, 0o755)) != nil {
		fmt.Printf("cannot build: %v\n%s", err, output)
	} else {
		code = m.Run()
	}
	_ = os.RemoveAll(bin)
	os.Exit(code)
}

// pair is a lab whose guards have their files, and are not running. East is the primary at first.
type pair struct {
	*lab.Lab
	t          *testing.T
	ctx        context.Context
	east, west *lab.Site
	// rows counts the orders. apart is true from a cut until a promotion.
	rows  int
	apart bool
}

func newPair(t *testing.T) *pair {
	t.Helper()
	t.Parallel()
	ctx, cancel := context.WithTimeout(context.Background(), 8*time.Minute)
	t.Cleanup(cancel)
	l, err := lab.Start(ctx)
	expect.OK(t, err)
	t.Cleanup(l.Close)
	expect.OK(t, l.InstallGuards(filepath.Join(bin, "failover-guard"), 20*time.Second))
	p := &pair{Lab: l, t: t, ctx: ctx, east: l.Primary, west: l.Standby}
	p.shell(p.east, "mkdir guard")
	p.shell(p.west, "mkdir guard")
	// Small WAL files make each copy cheap. Not every build of PostgreSQL comes with the program for that.
	p.ok(p.west.Postgres.Crash(ctx))
	p.shell(p.east, `pg_ctl stop; reset=$(dirname "$(command -v pg_ctl)")/pg_resetwal; [ ! -e "$reset" ] || "$reset" --wal-segsize=1 "$PGDATA"
printf 'fsync = off\nmin_wal_size = 32MB\nautovacuum = off\nmax_connections = 20\n' >>"$PGDATA/postgresql.conf"`)
	p.ok(errors.Join(p.east.Postgres.Start(ctx), l.Rebuild(ctx, p.west)))
	t.Cleanup(func() {
		for _, site := range []*lab.Site{p.east, p.west} {
			for _, name := range []string{"server.log", "guard/postgres.log"} {
				text, _ := os.ReadFile(site.Guard.Path(name))
				if expect.Lacks(t, string(text), l.Env["PG_PASSWORD"]); t.Failed() {
					t.Logf("%s, %s:\n%s", site.Name, name, text[max(0, len(text)-1000):])
				}
			}
		}
	})
	return p
}

func (p *pair) ok(err error) {
	p.t.Helper()
	expect.OK(p.t, err)
}

func (p *pair) sql(site *lab.Site, statements ...string) {
	p.t.Helper()
	p.ok(site.Postgres.Exec(p.ctx, "postgres", statements...))
}

func (p *pair) show(site *lab.Site, expression string) string {
	p.t.Helper()
	text, err := lab.Query[string](p.ctx, site.Postgres, "SELECT coalesce(("+expression+")::text, '')")
	p.ok(err)
	return text
}

func (p *pair) shell(site *lab.Site, script string, env ...string) {
	p.t.Helper()
	p.ok(site.Postgres.Shell(p.ctx, script, env...))
}

func (p *pair) data(site *lab.Site, name string) string {
	return site.Guard.Path(filepath.Join("data", name))
}

// run checks a command's exit status, and returns its output with the folding undone.
func (p *pair) run(status int, cmd *exec.Cmd) string {
	p.t.Helper()
	process, err := lab.Spawn(cmd)
	p.ok(err)
	if got := process.Wait(); got != status {
		p.t.Fatalf("exit status %d, want %d:\n%s", got, status, process.Output())
	}
	expect.Lacks(p.t, process.Output(), p.Env["PG_PASSWORD"], "panic:")
	return strings.Join(strings.Fields(process.Output()), " ")
}

func (p *pair) guard(site *lab.Site, status int, args ...string) string {
	p.t.Helper()
	return p.run(status, site.Guard.Command(p.ctx, args...))
}

// write commits some new orders, and returns the first.
func (p *pair) write(site *lab.Site, rows int) int {
	p.t.Helper()
	p.rows += rows
	p.sql(site, "SET synchronous_commit = local", fmt.Sprintf("INSERT INTO orders SELECT generate_series(%d, %d)", p.rows-rows+1, p.rows))
	return p.rows - rows + 1
}

// caughtUp waits until a site has all that the other has.
func (p *pair) caughtUp(site *lab.Site) {
	p.t.Helper()
	p.ok(site.Postgres.AwaitTrue(p.ctx, "SELECT pg_last_wal_replay_lsn() >= '"+p.show(p.Other(site), "pg_current_wal_flush_lsn()")+"'"))
}

// cut keeps a site's next writes from the other.
func (p *pair) cut(site *lab.Site) {
	p.t.Helper()
	if !p.apart {
		p.caughtUp(p.Other(site))
	}
	p.apart = true
	p.ok(p.Set(lab.Refuse, site.Name+".replication"))
	p.ok(p.Other(site).Postgres.AwaitTrue(p.ctx, "SELECT count(*) = 0 FROM pg_stat_wal_receiver WHERE status = 'streaming'"))
}

func (p *pair) promote(site *lab.Site) {
	p.t.Helper()
	p.sql(site, "SELECT pg_promote()")
	p.apart = false
	p.ok(p.Set(lab.Open, p.Other(site).Name+".replication"))
}

// failOver crashes a primary that has some orders of its own, and promotes the other. It returns the first of those.
func (p *pair) failOver(from *lab.Site, lost int) int {
	p.t.Helper()
	p.cut(from)
	first := p.write(from, lost)
	p.ok(from.Postgres.Crash(p.ctx))
	p.promote(p.Other(from))
	p.write(p.Other(from), 1)
	return first
}

// fence is the monitor's own.
func (p *pair) fence(site *lab.Site) {
	p.t.Helper()
	server, err := pg.New(site.Postgres.URL("failover", site.Postgres.Address()))
	p.ok(err)
	session, err := server.Open(p.ctx)
	p.ok(err)
	defer session.Close()
	_, err = session.Fence(p.ctx)
	p.ok(err)
}

// rejoin checks that a site ends as a replica with exactly the other's orders, and that nothing of the work is left.
func (p *pair) rejoin(site *lab.Site, args ...string) string {
	p.t.Helper()
	output := p.guard(site, 0, append([]string{"rejoin", "--yes"}, args...)...)
	p.follows(site)
	return output
}

func (p *pair) follows(site *lab.Site) {
	p.t.Helper()
	const orders = "SELECT sum(id) FROM orders"
	source := p.Other(site)
	expect.Equal(p.t, p.show(site, lab.Streaming), "true")
	p.write(source, 1)
	p.caughtUp(site)
	expect.Equal(p.t, p.show(site, orders), p.show(source, orders))
	p.ok(source.Postgres.AwaitTrue(p.ctx, "SELECT count(*) = 0 FROM pg_replication_slots WHERE temporary"))
	expect.Equal(p.t, exists(p.data(site, "failover-guard.work")), false)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// rescued returns the orders in the rescue that a command has told of.
func (p *pair) rescued(output string) (text string) {
	p.t.Helper()
	for _, line := range strings.Fields(p.rescuedFile(p.find(`Saved in (\S+):`, output)))[1:] {
		text += " " + strings.Trim(line, `"`)
	}
	return text
}

func (p *pair) rescuedFile(folder string) (text string) {
	p.t.Helper()
	p.ok(filepath.WalkDir(folder, func(path string, _ os.DirEntry, err error) error {
		if strings.Contains(filepath.Base(path), "orders") && strings.HasSuffix(path, ".csv") {
			file, _ := os.ReadFile(path)
			text += string(file)
		}
		return err
	}))
	return text
}

func orders(first, count int) (text string) {
	for i := range count {
		text += fmt.Sprint(" ", first+i)
	}
	return text
}

func (p *pair) find(pattern, text string) string {
	p.t.Helper()
	found := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if found == nil {
		p.t.Fatalf("no %s in: %s", pattern, text)
	}
	return found[1]
}

// edit changes a site's guard.toml until undo is called.
func (p *pair) edit(site *lab.Site, pattern, with string) (undo func()) {
	p.t.Helper()
	path := site.Guard.Path("guard.toml")
	before, err := os.ReadFile(path)
	p.ok(err)
	p.ok(os.WriteFile(path, regexp.MustCompile(pattern).ReplaceAllLiteral(before, []byte(with)), 0o644))
	return func() { p.ok(os.WriteFile(path, before, 0o644)) }
}

// point restarts a replica with another primary_conninfo, which a reload would log.
func (p *pair) point(site *lab.Site, conninfo string) {
	p.t.Helper()
	p.shell(site, `echo "primary_conninfo = '$TO'" >>data/postgresql.auto.conf`, "TO="+conninfo)
	p.ok(site.Postgres.Restart(p.ctx))
}

// wrap has a site's guard run a script in place of one of PostgreSQL's programs. The script finds the real one in $real.
func (p *pair) wrap(site *lab.Site, program, script string) (undo func()) {
	p.t.Helper()
	p.shell(site, `rm -rf bin; mkdir bin; from=$(dirname "$(command -v pg_ctl)"); ln -s "$from"/* bin/; rm -f "bin/$PROGRAM"
printf '#!/bin/sh\nreal=%s\n%s\n' "$from/$PROGRAM" "$SCRIPT" >"bin/$PROGRAM"; chmod +x "bin/$PROGRAM"`, "PROGRAM="+program, "SCRIPT="+script)
	return p.edit(site, `data_dir`, "bin_dir = \"bin\"\ndata_dir")
}

// neverWritable starts a site's server as a person would, and fails if that gives a primary.
func (p *pair) neverWritable(site *lab.Site) (started bool) {
	p.t.Helper()
	if site.Postgres.Shell(p.ctx, `pg_ctl status || pg_ctl start -t 60 -l server.log -o "-p $PGPORT"`) != nil {
		return false
	}
	expect.Equal(p.t, p.show(site, "pg_is_in_recovery()"), "true")
	return true
}
