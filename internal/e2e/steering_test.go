package e2e

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

// stallReplay stops the standby's startup process, so that a promotion waits.
func (r *rig) stallReplay() (resume func()) {
	r.t.Helper()
	resume, err := r.west.Postgres.Stall(r.ctx, "startup")
	r.t.Cleanup(resume)
	r.ok(err)
	return resume
}

// asked waits until the standby has a request for its promotion.
func (r *rig) asked() {
	r.t.Helper()
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, "SELECT pg_stat_file('promote', true) IS DISTINCT FROM NULL"))
}

// behindTheFence has a run fence the primary, and wait for a standby that gets nothing. It returns the run's ID.
func (r *rig) behindTheFence() string {
	r.t.Helper()
	r.outlastSilence()
	r.set(lab.Blackhole, "helsinki.replication")
	r.east.Sick.Store(true)
	r.logged("fenced the old primary")
	return r.state("failing_over").Run.ID
}

var shortPromotion = []string{`kind = "postgres"`, "kind = \"postgres\"\ntimeout = \"3s\""}

func TestNothingIsUndoneOnceThePromotionMayHaveBeenAskedFor(t *testing.T) {
	r := watching(t)
	client := r.stubborn(r.east)
	resume := r.stallReplay()
	r.east.Sick.Store(true)
	r.asked()
	r.daemon.Stop(syscall.SIGKILL)
	r.east.Sick.Store(false)
	r.start()
	r.rounds(3)
	expect.Equal(t, []bool{r.latched(), r.writable(r.east)}, []bool{true, false})
	expect.Has(t, r.order(1, "abort"), "the promotion has been asked for")
	expect.Has(t, r.order(0, "pause", "--for", "1h"), "past the point of no return")

	resume()
	r.failedOver()
	expect.Equal(t, []any{r.writable(r.east), r.lost(client, r.west)}, []any{false, 0})
}

func TestAPrimaryThatReturnsDuringThePromotionIsFenced(t *testing.T) {
	r := watching(t)
	resume := r.stallReplay()
	r.destroy(r.east)
	r.asked()
	r.ok(r.Revive(r.ctx, r.east))
	r.ok(r.east.Postgres.AwaitTrue(r.ctx, "SELECT current_setting('default_transaction_read_only')::bool"))
	resume()
	r.failedOver()
	expect.Equal(t, r.writable(r.east), false)
	expect.Has(t, r.posted("Time to recover"), "Estimated data loss: unknown; the old primary at helsinki took writes")
}

func TestAPromotionThatComesAfterItsStepHasFailedIsFollowed(t *testing.T) {
	r := watching(t, shortPromotion...)
	resume := r.stallReplay()
	r.destroy(r.east)
	expect.Has(t, r.paged("step/postgres"), "HALTED", "goes on by itself")
	expect.Has(t, r.posted("Time to recover"), "the promotion has been asked for, and may still happen")
	expect.Has(t, r.order(1, "reset"), "promotion_asked")
	resume()
	r.failedOver()
	r.resolved("step/postgres")
}

func TestARestartOfTheStandbyWithdrawsThePromotion(t *testing.T) {
	r := watching(t, shortPromotion...)
	r.stallReplay()
	r.east.Sick.Store(true)
	r.state("incomplete")
	r.east.Sick.Store(false)
	expect.Has(t, r.order(1, "abort"), "may still happen")
	r.ok(r.west.Postgres.Crash(r.ctx))
	r.ok(r.west.Postgres.Start(r.ctx))
	expect.Has(t, r.order(0, "abort"), "is dropped, and helsinki is still active")
	r.ok(r.insert(r.east))
	r.healthy()
	r.untouched()
}

// promotedAndKilled leaves the standby promoted, the names unmoved, the daemon dead and the old site back.
func promotedAndKilled(t *testing.T, edits ...string) *rig {
	r := watching(t, edits...)
	r.Cloudflare.Inject(standin.Hang, "GET", -1)
	r.destroy(r.east)
	r.logged("name=cloudflare status=running")
	r.daemon.Stop(syscall.SIGKILL)
	r.Cloudflare.Heal()
	r.ok(r.Revive(r.ctx, r.east))
	return r
}

func TestTrafficDoesNotFollowAPromotionThatWasTakenBack(t *testing.T) {
	r := promotedAndKilled(t)
	r.ok(r.Rebuild(r.ctx, r.west))
	r.start()
	expect.Has(t, r.paged("step/cloudflare").Details["evidence"], "HALTED", "the database at nuremberg is a replica")
	expect.Equal(t, r.state("incomplete", "step_failed").ActiveSite, "helsinki")
	r.untouched()
	r.order(0, "abort")
	r.healthy()
	r.untouched()
}

func TestTrafficDoesNotLeaveAnOldPrimaryThatHasLongBeenBack(t *testing.T) {
	r := promotedAndKilled(t, `max_data_loss = "60s"`, `max_data_loss = "2s"`)
	r.ok(r.east.Postgres.AwaitTrue(r.ctx, "SELECT pg_postmaster_start_time() < now() - interval '2s'"))
	r.start()
	expect.Has(t, r.paged("step/cloudflare").Details["evidence"], "HALTED", "is back and takes writes")
	r.state("incomplete", "step_failed")
	expect.Has(t, r.order(1, "resume", "--force"), "would_discard", "--discard-data")
	expect.Equal(t, r.Resolve(), r.east)

	expect.Has(t, r.paged("two_writable").Details["what_to_do"], "failover-monitor fence")
	r.order(0, "fence")
	r.order(0, "resume")
	r.movedTo(r.west)
	expect.Equal(t, r.writable(r.east), false)
}

func TestNoMoveGoesOntoADatabaseThatLacksTheActiveOnesWrites(t *testing.T) {
	r := watching(t)
	r.destroy(r.east)
	r.failedOver()
	client := r.stubborn(r.west)
	r.ok(r.Revive(r.ctx, r.east))
	refused := func() {
		t.Helper()
		expect.Has(t, r.cli(1, "failover", "--force", "--dry-run"), "would be held (would_discard)")
		expect.Has(t, r.order(1, "failover", "--force"), "lacks writes that nuremberg has taken", "--discard-data")
		expect.Equal(t, r.Resolve(), r.west)
	}
	refused()
	expect.Equal(t, r.lost(client, r.west), 0)

	// With the active site gone too, and with nothing remembered.
	r.destroy(r.west)
	refused()
	r.stop()
	r.ok(os.Remove(r.Path("state/memory.json")))
	r.start()
	r.rounds(1)
	refused()
	expect.Has(t, r.order(0, "failover", "--force", "--discard-data"), "Overriding the hold would_discard", "a person chose to discard")
	r.movedTo(r.east)
}

func TestForceDoesNotLeaveALivePrimarysWritesBehind(t *testing.T) {
	r := watching(t)
	r.set(lab.Refuse, "helsinki.replication")
	r.ok(r.insert(r.east))
	r.east.Sick.Store(true)
	r.held("data_loss", "cannot catch up")
	expect.Has(t, r.paged("/data_loss").Details["what_to_do"], "failover --force --discard-data")
	expect.Has(t, r.order(1, "failover", "--force"), "would_discard")
	expect.Has(t, r.order(0, "failover", "--force", "--discard-data"), "Estimated data loss: unknown")
	r.movedTo(r.west)
	expect.Equal(t, r.writable(r.east), false)
}

func TestARunDoesNotWaitForEverBehindItsOwnFence(t *testing.T) {
	r := watching(t)
	r.east.Writes.Store(true)
	id := r.behindTheFence()
	r.east.Sick.Store(false)
	r.set(lab.Refuse, "helsinki.replication")
	r.posted("its fence left no database taking writes")
	r.resolved("run/" + id)
	r.state("watching", "healthy")
	r.ok(r.insert(r.east))
	r.untouched()
}

func TestAHaltedRunGivesTheWritesBack(t *testing.T) {
	r := watching(t, shortPromotion...)
	r.behindTheFence()
	expect.Has(t, r.paged("step/postgres"), "HALTED", "failover-monitor abort")
	r.ok(r.insert(r.east))
	r.untouched()
}

func TestAPersonSteersARunThatWaits(t *testing.T) {
	t.Run("force", func(t *testing.T) {
		// Rounds are slow enough that the run does not give up first.
		r := watching(t, `interval = "1s"`, `interval = "10s"`, `recheck  =`, "timeout = \"1s\"\nrecheck =")
		id := r.behindTheFence()
		r.set(lab.Refuse, "helsinki.replication")
		r.state("held", "data_loss")
		command := captures(`failover-monitor (failover [a-z -]+) --reason`, r.paged("/data_loss").Details["what_to_do"])[0]
		expect.Has(t, r.order(0, strings.Fields(command)...), "Run "+id+" goes on as your failover", "is complete")
		r.movedTo(r.west)
		expect.Equal(t, []any{r.writable(r.east), len(r.journals())}, []any{false, 1})
	})
	for _, order := range [][]string{{"abort"}, {"pause", "--for", "1h"}} {
		t.Run(order[0], func(t *testing.T) {
			r := watching(t)
			id := r.behindTheFence()
			expect.Has(t, r.order(0, order...), "Run "+id, "dropped", "aused until")
			r.set(lab.Open, "helsinki.replication")
			r.resolved("run/" + id)
			r.ok(r.insert(r.east))
			r.held("paused", "paused until")
			r.order(0, "unpause")
			r.lifts("paused")
		})
	}
}

func TestAPauseJustBeforeThePromotionStopsIt(t *testing.T) {
	// No round comes between the pause and the promotion.
	r := watching(t, `interval = "1s"`, `interval = "8s"`, `recheck  = "300ms"`, `timeout = "1s"`, "failures = 3", "failures = 1",
		`kind = "notify"`, "kind = \"notify\"\ntimeout = \"1m\"")
	r.PagerDuty.Inject(standin.Hang, "POST", -1)
	r.destroy(r.east)
	r.state("failing_over")
	r.order(0, "pause", "--for", "1h")
	r.PagerDuty.Heal()
	r.until("the run to end", func() bool { return strings.Contains(r.daemon.Output(), "run ends") })
	r.untouched()
	expect.Equal(t, r.latched(), false)
}
