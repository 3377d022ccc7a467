package e2e

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
	"failover-monitor/internal/monitor"
)

const repository = "../.."

// bin is a folder with both programs, built as the tests are: with the race detector if it is on.
var bin, binary string

var program = flag.String("program", "", "the failover-monitor to test, in place of one built from this tree")

func buildFlags() []string {
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		return []string{"build", "-race"}
	}
	return []string{"build"}
}

func TestMain(m *testing.M) {
	var err error
	if bin, err = os.MkdirTemp("", "failover-bin-"); err != nil {
		panic(err)
	}
	flag.Parse()
	binary = cmp.Or(*program, filepath.Join(bin, "failover-monitor"))
	code := 1
	if output, err := exec.Command("go", append(buildFlags(), "-o", bin+"/", repository+"/cmd/...")...).CombinedOutput(); errors.Join(err, os.Chmod(bin, 0o755)) != nil {
		fmt.Printf("cannot build: %v\n%s", err, output)
	} else {
		code = m.Run()
	}
	_ = os.RemoveAll(bin)
	os.Exit(code)
}

// rig is a lab and the daemon in it. East and west are its primary and standby sites.
type rig struct {
	*lab.Lab
	t          *testing.T
	ctx        context.Context
	east, west *lab.Site
	daemon     *lab.Process
	printed    []*lab.Process
}

// newRig starts a lab, without the daemon. However the test goes, no secret may show anywhere.
func newRig(t *testing.T, edits ...string) *rig {
	t.Helper()
	t.Parallel()
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	t.Cleanup(cancel)
	l, err := lab.Start(ctx)
	expect.OK(t, err)
	t.Cleanup(l.Close)
	expect.OK(t, l.Configure(edits...))
	r := &rig{Lab: l, t: t, ctx: ctx, east: l.Primary, west: l.Standby}
	secrets := maps.Clone(l.Env)
	t.Cleanup(func() { r.finish(secrets) })
	return r
}

// watching starts a lab and a daemon that has seen it healthy.
func watching(t *testing.T, edits ...string) *rig {
	t.Helper()
	r := newRig(t, edits...)
	r.start()
	r.healthy()
	return r
}

func (r *rig) finish(secrets map[string]string) {
	var seen strings.Builder
	for _, p := range r.printed {
		p.Stop(syscall.SIGKILL)
		seen.WriteString(p.Output())
	}
	if r.t.Failed() {
		text := regexp.MustCompile(`.*msg=round .*\n`).ReplaceAllString(seen.String(), "")
		r.t.Logf("the programs printed:\n%s", text[max(0, len(text)-9000):])
	}
	files, _ := filepath.Glob(r.Path("state/*.json"))
	for _, path := range append(files, r.Path("failover-triggered")) {
		data, _ := os.ReadFile(path)
		seen.Write(data)
	}
	fmt.Fprint(&seen, r.PagerDuty.Alerts(), r.Slack.Posts())
	expect.Lacks(r.t, seen.String(), "DATA RACE", "panic:", "\x1b", "\nlevel=INFO msg=forged")
	expect.Lacks(r.t, r.Slack.Posts(), "<!channel>")
	for name, secret := range secrets {
		if name != "VAULT_ADDR" && name != "CF_ZONE_ID" {
			expect.Lacks(r.t, seen.String(), secret[max(0, len(secret)-26):])
		}
	}
}

func (r *rig) ok(err error) {
	r.t.Helper()
	expect.OK(r.t, err)
}

func (r *rig) spawn(cmd *exec.Cmd) *lab.Process {
	r.t.Helper()
	p, err := lab.Spawn(cmd)
	r.ok(err)
	r.printed = append(r.printed, p)
	return p
}

func (r *rig) start() { r.daemon = r.spawn(r.Command(r.ctx, binary)) }

func (r *rig) stop() {
	r.t.Helper()
	expect.Equal(r.t, r.daemon.Stop(syscall.SIGTERM), 0)
}

// cli runs a command, checks its exit status, and returns its output with the folding undone.
func (r *rig) cli(status int, args ...string) string {
	r.t.Helper()
	return r.wait(status, r.spawn(r.Command(r.ctx, binary, args...)))
}

func (r *rig) wait(status int, p *lab.Process) string {
	r.t.Helper()
	if got := p.Wait(); got != status {
		r.t.Fatalf("exit status %d, want %d:\n%s", got, status, p.Output())
	}
	return strings.Join(strings.Fields(p.Output()), " ")
}

// order runs a command that changes something.
func (r *rig) order(status int, args ...string) string {
	r.t.Helper()
	return r.cli(status, append(args, "--yes", "--reason", "testing")...)
}

func (r *rig) until(what string, done func() bool) {
	r.t.Helper()
	r.ok(lab.Until(r.ctx, what, done))
}

func (r *rig) state(words ...string) monitor.Status {
	r.t.Helper()
	s, err := r.AwaitStatus(r.ctx, words...)
	r.ok(err)
	return s
}

func (r *rig) status(what string, done func(monitor.Status) bool) {
	r.t.Helper()
	r.until(what, func() bool {
		s, err := r.Status(r.ctx)
		return err == nil && done(s)
	})
}

// healthy waits for a round in which everything answered, so that a slow start cannot look like a fault.
func (r *rig) healthy() {
	r.t.Helper()
	r.status("a round with no hold", func(s monitor.Status) bool {
		return s.Reason == "healthy" && len(s.Holds) == 0 && !slices.ContainsFunc(s.Sites[0].Probes, func(p monitor.ProbeStatus) bool { return p.State != "up" })
	})
}

func (r *rig) rounds(n int) {
	r.t.Helper()
	want := strings.Count(r.daemon.Output(), "msg=round") + n
	r.until("more rounds", func() bool { return strings.Count(r.daemon.Output(), "msg=round") >= want })
}

func (r *rig) logged(text string) {
	r.t.Helper()
	r.until("a log line with "+text, func() bool { return strings.Contains(r.daemon.Output(), text) })
}

func (r *rig) alerts(suffix string) []standin.Alert {
	return slices.DeleteFunc(r.PagerDuty.Alerts(), func(a standin.Alert) bool { return !strings.HasSuffix(a.Key, suffix) })
}

// paged waits for an open alert whose key ends with suffix.
func (r *rig) paged(suffix string) standin.Alert {
	r.t.Helper()
	return r.alert(suffix, false)
}

func (r *rig) resolved(suffix string) {
	r.t.Helper()
	r.alert(suffix, true)
}

func (r *rig) alert(suffix string, resolved bool) (last standin.Alert) {
	r.t.Helper()
	r.until(fmt.Sprintf("the alert %s with resolved=%t", suffix, resolved), func() bool {
		if alerts := r.alerts(suffix); len(alerts) > 0 {
			last = alerts[len(alerts)-1]
		}
		return last.Key != "" && last.Resolved == resolved
	})
	return last
}

func (r *rig) posted(part string) (post string) {
	r.t.Helper()
	r.until("a post with "+part, func() bool {
		posts := r.Slack.Posts()
		i := slices.IndexFunc(posts, func(p string) bool { return strings.Contains(p, part) })
		if i >= 0 {
			post = posts[i]
		}
		return i >= 0
	})
	return post
}

func (r *rig) set(mode lab.Mode, links ...string) {
	r.t.Helper()
	r.ok(r.Set(mode, links...))
}

func (r *rig) destroy(site *lab.Site) {
	r.t.Helper()
	r.ok(r.Destroy(r.ctx, site, lab.Refuse))
}

func (r *rig) sql(site *lab.Site, statements ...string) {
	r.t.Helper()
	r.ok(site.Postgres.Exec(r.ctx, "postgres", statements...))
}

// outlastSilence makes a black-holed replication link look alive for as long as a test lasts.
func (r *rig) outlastSilence() {
	r.t.Helper()
	r.sql(r.west, "ALTER SYSTEM SET wal_receiver_timeout = '10min'", "SELECT pg_reload_conf()")
}

func (r *rig) show(site *lab.Site, expression string) string {
	r.t.Helper()
	value, err := lab.Query[string](r.ctx, site.Postgres, "SELECT ("+expression+")::text")
	r.ok(err)
	return value
}

// insert writes one row as the application.
func (r *rig) insert(site *lab.Site) error {
	ctx, cancel := context.WithTimeout(r.ctx, 20*time.Second)
	defer cancel()
	return site.Postgres.Exec(ctx, "app", fmt.Sprintf("INSERT INTO orders VALUES (%d)", -time.Now().UnixNano()))
}

// write starts a client and waits until it is under way.
func (r *rig) write(load lab.Load) *lab.Client {
	client := lab.Write(r.ctx, load)
	r.t.Cleanup(client.Stop)
	r.until("the first writes", func() bool { return client.Acknowledged(load.Route()) > 20 })
	return client
}

func (r *rig) lost(client *lab.Client, survivor *lab.Site) int {
	r.t.Helper()
	outcome, err := client.Outcome(r.ctx, survivor)
	r.ok(err)
	r.t.Logf("the client saw %+v", outcome)
	return outcome.Lost
}

// writable reports whether a site acknowledges a write of a client that insists. One that hangs for a second is not acknowledged.
func (r *rig) writable(site *lab.Site) bool {
	ctx, cancel := context.WithTimeout(r.ctx, time.Second)
	defer cancel()
	return site.Commit(ctx) == nil
}

// stubborn starts a client that insists on writing to one site.
func (r *rig) stubborn(site *lab.Site) *lab.Client {
	return r.write(lab.Load{Route: func() *lab.Site { return site }, Writers: 2, Pause: 2 * time.Millisecond, Insist: true})
}

// firstGrants leaves the monitor's role with only what the first release asked for.
func (r *rig) firstGrants() {
	r.t.Helper()
	r.sql(r.east, "REVOKE ALTER SYSTEM ON PARAMETER local_preload_libraries FROM failover")
}

// restart gives a site's server options on its command line.
func (r *rig) restart(site *lab.Site, options string) {
	r.t.Helper()
	site.Postgres.Options = options
	r.ok(site.Postgres.Restart(r.ctx))
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, lab.Streaming))
}

// untouched fails if anything in production has changed.
func (r *rig) untouched() {
	r.t.Helper()
	expect.Equal(r.t, r.show(r.west, "pg_is_in_recovery()"), "true")
	expect.Equal(r.t, r.Cloudflare.Count("POST"), 0)
	expect.Equal(r.t, r.west.Kubernetes.Get("api").Replicas, 0)
}

func (r *rig) latched() bool {
	_, err := os.Lstat(r.Path("failover-triggered"))
	return err == nil
}

// movedTo fails unless a site has the writes, the names and the workloads.
func (r *rig) movedTo(site *lab.Site) {
	r.t.Helper()
	r.ok(r.insert(site))
	for _, record := range r.Cloudflare.Records("") {
		expect.Equal(r.t, record.Content, site.Address)
	}
	expect.Equal(r.t, site.Serving("api") && site.Serving("auth") && site.Serving("search") && r.latched(), true)
}

func (r *rig) failedOver() monitor.Status {
	r.t.Helper()
	s := r.state("failed_over")
	r.movedTo(r.west)
	return s
}
