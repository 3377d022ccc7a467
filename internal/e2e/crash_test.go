package e2e

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

func (r *rig) journals() []string {
	paths, err := filepath.Glob(r.Path("state/run-*.json"))
	r.ok(err)
	return paths
}

// interrupt waits until the daemon is in a call that has done its work and will not return, and then signals it.
func (r *rig) interrupt(service *standin.Service, match string, signal syscall.Signal) int {
	r.t.Helper()
	before := service.Count(match)
	service.Inject(standin.HangAfter, match, -1)
	defer service.Heal()
	r.start()
	r.until("a call of "+match, func() bool { return service.Count(match) > before })
	return r.daemon.Stop(signal)
}

func TestARunSurvivesASignalInEveryStep(t *testing.T) {
	for signal, status := range map[syscall.Signal]int{syscall.SIGKILL: -1, syscall.SIGTERM: 0} {
		t.Run(signal.String(), func(t *testing.T) {
			r := watching(t, "[state]", "[check]\ninterval = \"0s\"\n[state]")
			r.stop()
			r.destroy(r.east)
			expect.Equal(t, r.interrupt(&r.PagerDuty.Service, "POST", signal), status)
			expect.Has(t, r.cli(0, "status"), "incomplete (interrupted)")
			r.interrupt(&r.Cloudflare.Service, "POST", signal)
			r.interrupt(&r.west.Vault.Service, "login", signal)
			r.interrupt(&r.west.Kubernetes.Service, "PATCH", signal)
			r.interrupt(&r.Slack.Service, "POST", signal)
			r.start()
			run := r.failedOver().Run
			r.posted("Time to recover")
			expect.Equal(t, []int{len(r.journals()), r.Cloudflare.Count("POST"), len(r.alerts("run/" + run.ID))}, []int{1, 1, 1})
		})
	}
}

func TestAHandoverSurvivesKillsAtRandomMoments(t *testing.T) {
	r := watching(t)
	client := r.write(lab.Load{Route: func() *lab.Site { return r.east }, Writers: 2, Pause: 2 * time.Millisecond, Insist: true})
	r.east.Sick.Store(true)
	random := rand.New(rand.NewPCG(1, 2))
	for range 8 {
		r.until("the run to be at work", func() bool {
			log := r.daemon.Output()
			return strings.Contains(log, "reason=confirmed") || strings.Contains(log, "failures=3") || strings.Contains(log, "msg=step") || strings.Contains(log, "failed_over")
		})
		time.Sleep(time.Duration(random.Int64N(int64(150 * time.Millisecond))))
		r.daemon.Stop(syscall.SIGKILL)
		r.start()
	}
	r.failedOver()
	expect.Equal(t, r.lost(client, r.west), 0)
	expect.Equal(t, []int{len(r.journals()), r.Cloudflare.Count("POST")}, []int{1, 1})
}

func TestARunIsDroppedIfTheSiteRecoversBeforeAnythingIrreversible(t *testing.T) {
	r := watching(t)
	// With the link held, the run fences the primary and then waits for the standby.
	r.outlastSilence()
	r.sql(r.east, "ALTER SYSTEM SET synchronous_standby_names = '*'", "SELECT pg_reload_conf()")
	r.PagerDuty.Inject(standin.Hang, "POST", 1)
	r.east.Sick.Store(true)
	id := r.state("failing_over").Run.ID
	r.set(lab.Blackhole, "helsinki.replication")
	r.logged("fenced the old primary")
	r.daemon.Stop(syscall.SIGKILL)
	expect.Has(t, r.insert(r.east), "read-only")

	r.east.Sick.Store(false)
	r.set(lab.Open, "helsinki.replication")
	r.start()
	r.healthy()
	r.resolved("run/" + id)
	r.ok(r.insert(r.east))
	expect.Equal(t, r.show(r.east, "current_setting('synchronous_standby_names')"), "*")
	r.untouched()
	expect.Has(t, r.cli(0, "history"), id+" dropped")

	r.destroy(r.east)
	r.failedOver()
}

func TestAFullDiskChangesNothingAndPages(t *testing.T) {
	r := watching(t)
	limit := func(bytes uint64) {
		r.ok(unix.Prlimit(r.daemon.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: unix.RLIM_INFINITY}, nil))
	}
	limit(0)
	r.paged("cannot_record")
	expect.Has(t, r.cli(1, "check"), "FAIL daemon")
	r.destroy(r.east)
	expect.Has(t, r.paged("cannot_record/held"), "A failover is due and is not happening", "cannot write", "Severity:critical")
	r.state("held", "cannot_record")
	r.untouched()
	expect.Equal(t, r.latched(), false)

	limit(unix.RLIM_INFINITY)
	r.lifts("cannot_record/held")
	r.resolved("cannot_record")
}

func TestADamagedJournalChangesNothingAndPages(t *testing.T) {
	r := watching(t)
	r.stop()
	r.destroy(r.east)
	r.interrupt(&r.PagerDuty.Service, "POST", syscall.SIGKILL)
	path := r.journals()[0]
	journal, err := os.ReadFile(path)
	r.ok(err)
	r.ok(os.WriteFile(path, bytes.Replace(journal, []byte(`"pending"`), []byte(`"done"`), 1), 0o600))

	r.start()
	expect.Has(t, r.paged("latch_unexplained"), "is damaged", "Severity:critical")
	r.held("latched", "the breaker is latched")
	expect.Has(t, r.order(1, "resume"), "is damaged")
	expect.Has(t, r.cli(0, "history"), "left out", "is damaged")
	r.order(0, "failover", "--force")
	r.failedOver()
}

func TestASecondDaemonIsRefused(t *testing.T) {
	r := watching(t)
	expect.Has(t, r.cli(1), "another failover-monitor is using the state folder", "--dry-run")
	r.rounds(1)
	r.healthy()
}
