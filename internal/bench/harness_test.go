package bench

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/monitor"
)

var fraction = flag.Float64("fraction", 1, "scales how often each benchmark repeats")

// times scales a number of repeats.
func times(n int) int { return max(1, int(float64(n)**fraction)) }

// build returns the daemon, built as a release is.
func build(b *testing.B, flags ...string) string {
	return buildProgram(b, "failover-monitor", flags...)
}

func buildProgram(b *testing.B, name string, flags ...string) string {
	binary := filepath.Join(b.TempDir(), name)
	cmd := exec.Command("go", slices.Concat([]string{"build", "-trimpath", "-ldflags=-s -w", "-o", binary}, flags, []string{"../../cmd/" + name})...)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := cmd.CombinedOutput(); err != nil {
		b.Fatalf("%v\n%s", err, output)
	}
	return binary
}

// buildGuard returns the guard, built likewise.
func buildGuard(b *testing.B) string { return buildProgram(b, "failover-guard") }

// rig is a lab whose databases have PostgreSQL's own timeouts and SCRAM logins, and the programs started in it.
type rig struct {
	*lab.Lab
	b       *testing.B
	ctx     context.Context
	started []*lab.Process
	// undo runs once those have ended.
	undo []func()
}

func newRig(b *testing.B) *rig {
	l, err := lab.Start(b.Context())
	expect.OK(b, err)
	r := &rig{Lab: l, b: b, ctx: b.Context()}
	b.Cleanup(r.close)
	for _, site := range r.sites() {
		r.shell(site, `sed -i -E '/^wal_(receiver_timeout|retrieve_retry_interval)/d' "$PGDATA/postgresql.conf"
sed -i 's/password$/scram-sha-256/' "$PGDATA/pg_hba.conf"; pg_ctl reload`)
	}
	syscall.Sync() // Or a promotion would pay for flushing the copy.
	return r
}

func (r *rig) close() {
	for _, p := range slices.Backward(r.started) {
		p.KillGroup()
		p.Wait()
		if text := p.Output(); r.b.Failed() {
			fmt.Println(text[max(0, len(text)-3000):])
		}
	}
	for _, undo := range r.undo {
		undo()
	}
	r.started, r.undo = nil, nil
	r.Close()
}

func (r *rig) sites() []*lab.Site { return []*lab.Site{r.Primary, r.Standby} }

func (r *rig) ok(err error) {
	r.b.Helper()
	expect.OK(r.b, err)
}

func (r *rig) shell(site *lab.Site, script string) {
	r.b.Helper()
	r.ok(site.Postgres.Shell(r.ctx, script))
}

func (r *rig) keep(p *lab.Process, err error) *lab.Process {
	r.b.Helper()
	r.ok(err)
	r.started = append(r.started, p)
	return p
}

func (r *rig) until(what string, done func() bool) {
	r.b.Helper()
	r.ok(lab.Until(r.ctx, what, done))
}

func (r *rig) logged(p *lab.Process, text string) {
	r.b.Helper()
	r.until(text, func() bool { return strings.Contains(p.Output(), text) })
}

// detect returns the edit that gives the lab's [detect] other keys.
func detect(keys ...string) []string {
	return []string{"interval = \"1s\"\nrecheck  = \"300ms\"\nfailures = 3", strings.Join(keys, "\n")}
}

// canary returns a key for [detect], and a channel that gives the time of each round while someone waits on it.
func (r *rig) canary() (string, <-chan time.Time) {
	rounds := make(chan time.Time)
	r.ok(r.Serve("canary", http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		select {
		case rounds <- time.Now():
		default:
		}
	})))
	return fmt.Sprintf("canaries = [%q]", r.URL("canary")), rounds
}

// watch starts the daemon, and waits until it has found the estate ready.
func (r *rig) watch(binary string, edits ...string) *lab.Process {
	r.ok(r.Configure(edits...))
	daemon := r.keep(lab.Spawn(r.Command(r.ctx, binary)))
	r.until("a readiness check", func() bool {
		s, err := r.Status(r.ctx)
		return err == nil && s.Readiness != nil
	})
	return daemon
}

func (r *rig) failedOver() monitor.Status {
	r.b.Helper()
	s, err := r.AwaitStatus(r.ctx, "failed_over")
	r.ok(err)
	return s
}

// kill crashes the primary and takes its site's endpoints away.
func (r *rig) kill() error {
	return errors.Join(r.Primary.Postgres.Kill(), r.Set(lab.Refuse, r.Primary.Name))
}

func (r *rig) connect(site *lab.Site) *pgx.Conn {
	conn, err := site.Postgres.Connect(r.ctx, "postgres")
	r.ok(err)
	return conn
}

// firstCommit tries a write on an open connection until one commits, and returns when it did.
func firstCommit(ctx context.Context, conn *pgx.Conn, every time.Duration) (time.Time, error) {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute)
	defer cancel()
	defer conn.Close(ctx)
	for {
		_, err := conn.Exec(ctx, "INSERT INTO orders VALUES (0)")
		if err == nil || conn.IsClosed() {
			return time.Now(), err
		}
		time.Sleep(every)
	}
}

// samples are the results of one measurement.
type samples []float64

func (s samples) median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

// report prints a measurement and returns its median.
func report(name, unit string, s samples) float64 {
	fmt.Printf("  %-58s median %8.3f %-3s from %8.3f to %8.3f  n=%d\n", name, s.median(), unit, slices.Min(s), slices.Max(s), len(s))
	return s.median()
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
