package torture

import (
	"context"
	"errors"
	"net/http"
	"syscall"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/standin"
)

// fault is something that goes wrong. strike causes it, and has healed it by the time it returns, soon after lasts ends.
// An error means that other faults left nothing to strike at.
type fault struct {
	name   string
	strike func(lasts context.Context, w *world) error
}

var (
	monitorToEast = []string{"helsinki.api", "helsinki.auth", "helsinki.db"}
	allOfEast     = append([]string{"helsinki.replication"}, monitorToEast...)
)

// outages are what a failover is for, or what looks like it.
var outages = []fault{
	{"east's web tier fails", webFails}, {"east's web tier fails", webFails}, {"east's web tier fails", webFails},
	{"east crashes", eastDies(lab.Refuse, true)}, {"east vanishes", eastDies(lab.Blackhole, true)},
	{"east crashes for good", eastDies(lab.Refuse, false)},
	{"the monitor is refused by east", cut(lab.Refuse, monitorToEast...)},
	{"the monitor's packets to east are dropped", cut(lab.Blackhole, monitorToEast...)},
	{"east's firewall turns the monitor away", barred},
	{"an operator switches over", operator("switchover", "--to", "nuremberg")},
}

var troubles = []fault{
	{"east's web tier fails", webFails},
	{"east is cut off from all", cut(lab.Blackhole, allOfEast...)},
	{"the monitor is refused by east's database", cut(lab.Refuse, "helsinki.db")},
	{"the monitor's packets to west are dropped", cut(lab.Blackhole, "nuremberg.db")},
	{"the monitor's link to east's database blinks", blink("helsinki.db")},
	{"the monitor's link to west's database blinks", blink("nuremberg.db")},
	{"replication is refused", cut(lab.Refuse, "helsinki.replication")},
	{"replication is black-holed", cut(lab.Blackhole, "helsinki.replication")},
	{"replication blinks", blink("helsinki.replication")},
	{"replication is reset", reset("helsinki.replication")},
	{"the monitor's connections are reset", reset("helsinki.db", "nuremberg.db")},
	{"a backend crashes at east", backendCrashes(eastOf)}, {"a backend crashes at west", backendCrashes(westOf)},
	{"east's database restarts", restarts(eastOf)}, {"west's database restarts", restarts(westOf)},
	{"west's startup process stalls", startupStalls},
	{"east writes what conflicts with a reader", conflict},
	{"kill -9 of the monitor", killed(nil)}, {"kill -9 of the monitor", killed(nil)},
	{"kill -9 of the monitor, and people keep east", killed(keepEast)},
	{"people stop east and promote west by hand", promoteByHand},
	{"Cloudflare fails", cloudflareFails},
	{"an operator pauses", operator("pause", "--for", "1h")},
	{"an operator forces a failover", operator("failover", "--force")},
	{"an operator aborts", operator("abort")},
	{"an operator switches over", operator("switchover", "--to", "nuremberg")},
}

func eastOf(w *world) *lab.Site { return w.east }
func westOf(w *world) *lab.Site { return w.west }

// overlap counts a fault on something in or out, and reports whether any is left.
func (w *world) overlap(thing string, change int) bool {
	w.active[thing] += change
	return w.active[thing] > 0
}

func webFails(lasts context.Context, w *world) error {
	set := func(change int) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.east.Sick.Store(w.overlap("web", change))
	}
	set(1)
	<-lasts.Done()
	set(-1)
	return nil
}

func barred(lasts context.Context, w *world) error {
	w.east.Bars.Store(http.StatusForbidden)
	defer w.east.Bars.Store(0)
	return cut(lab.Refuse, "helsinki.db")(lasts, w)
}

// setLinks adds a fault to links or takes it away. A link that is refused stays so while it is black-holed too.
func (w *world) setLinks(mode lab.Mode, change int, links ...string) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	var errs []error
	for _, link := range links {
		w.overlap(link+string(mode), change)
		now := lab.Open
		for _, m := range []lab.Mode{lab.Blackhole, lab.Refuse} {
			if w.overlap(link+string(m), 0) {
				now = m
			}
		}
		errs = append(errs, w.Set(now, link))
	}
	return errors.Join(errs...)
}

func cut(mode lab.Mode, links ...string) func(context.Context, *world) error {
	return func(lasts context.Context, w *world) error {
		err := w.setLinks(mode, 1, links...)
		<-lasts.Done()
		return errors.Join(err, w.setLinks(mode, -1, links...))
	}
}

func reset(links ...string) func(context.Context, *world) error {
	return func(_ context.Context, w *world) error {
		return errors.Join(w.setLinks(lab.Refuse, 1, links...), w.setLinks(lab.Refuse, -1, links...))
	}
}

func blink(link string) func(context.Context, *world) error {
	return func(lasts context.Context, w *world) (err error) {
		for lasts.Err() == nil && err == nil {
			off, cancel := context.WithTimeout(lasts, 200*time.Millisecond)
			err = cut(lab.Refuse, link)(off, w)
			cancel()
			time.Sleep(400 * time.Millisecond)
		}
		return err
	}
}

// take waits until no other fault has a site's server.
func (w *world) take(site *lab.Site) (release func()) {
	w.servers[site].Lock()
	return w.servers[site].Unlock
}

func eastDies(mode lab.Mode, returns bool) func(context.Context, *world) error {
	return func(lasts context.Context, w *world) error {
		defer w.take(w.east)()
		w.truth.stopped.Store(true)
		err := errors.Join(w.setLinks(mode, 1, allOfEast...), w.crash(w.east))
		if !returns {
			w.truth.gone.Store(true)
			<-lasts.Done()
			return err
		}
		<-lasts.Done()
		return errors.Join(err, w.start(w.east), w.setLinks(mode, -1, allOfEast...))
	}
}

func (w *world) crash(site *lab.Site) error {
	defer w.truth.crashing(site)()
	return site.Postgres.Crash(w.ctx)
}

// start starts a server that a fault has stopped, unless its site is gone.
func (w *world) start(site *lab.Site) error {
	if site == w.east {
		if w.truth.gone.Load() {
			return nil
		}
		defer w.truth.stopped.Store(false)
	}
	err := site.Postgres.Start(w.ctx)
	if err != nil {
		w.t.Errorf("the database at %s does not start: %v", site.Name, err)
	}
	return err
}

func restarts(site func(*world) *lab.Site) func(context.Context, *world) error {
	return func(_ context.Context, w *world) error {
		defer w.take(site(w))()
		if site(w) == w.east {
			w.truth.stopped.Store(true)
		}
		if site(w).Postgres.Shell(w.ctx, "pg_ctl stop -m fast -t 2") != nil {
			return errors.Join(w.crash(site(w)), w.start(site(w)))
		}
		return w.start(site(w))
	}
}

func backendCrashes(site func(*world) *lab.Site) func(context.Context, *world) error {
	return func(lasts context.Context, w *world) error {
		defer w.take(site(w))()
		crashed := w.truth.crashing(site(w))
		release, err := site(w).Postgres.CrashBackend(w.ctx)
		defer release()
		if err != nil {
			return err
		}
		<-lasts.Done()
		crashed()
		release()
		return site(w).Postgres.AwaitTrue(w.ctx, "SELECT true")
	}
}

func startupStalls(lasts context.Context, w *world) error {
	defer w.take(w.west)()
	resume, err := w.west.Postgres.Stall(w.ctx, "startup")
	defer resume()
	if err == nil {
		<-lasts.Done()
	}
	return err
}

func conflict(lasts context.Context, w *world) error {
	return w.east.Postgres.Exec(lasts, "postgres", "SET synchronous_commit = local", "TRUNCATE reports")
}

func killed(meanwhile func(*world) error) func(context.Context, *world) error {
	return func(lasts context.Context, w *world) (err error) {
		if !w.killing.TryLock() {
			return errors.New("it is dead already")
		}
		defer w.killing.Unlock()
		w.daemon().Stop(syscall.SIGKILL)
		<-lasts.Done()
		// A command that found the daemon down has its lock, and systemd would keep trying.
		w.commands.Lock()
		defer w.commands.Unlock()
		if meanwhile != nil {
			err = meanwhile(w)
		}
		w.startDaemon()
		return errors.Join(err, lab.Until(w.ctx, "the daemon", func() bool { return w.status().Name != "" }))
	}
}

// keepEast is a team that finds west promoted and the names unmoved, and decides to stay.
func keepEast(w *world) error {
	defer w.take(w.east)()
	defer w.take(w.west)()
	promoted, err := lab.Query[bool](w.ctx, w.west.Postgres, "SELECT NOT pg_is_in_recovery()")
	if err != nil || !promoted || w.Resolve() != w.east || w.truth.gone.Load() {
		return errors.Join(err, errors.New("there was nothing to decide"))
	}
	if err := lab.Until(w.ctx, "an open link", func() bool { return w.open("helsinki.replication") }); err != nil {
		return err
	}
	w.note("people lift the fence from east, and rebuild west")
	err = w.east.Postgres.Exec(w.ctx, "postgres", "ALTER SYSTEM RESET default_transaction_read_only", "ALTER SYSTEM RESET local_preload_libraries",
		"ALTER SYSTEM RESET synchronous_standby_names", "SELECT pg_reload_conf()")
	err = errors.Join(err, w.Rebuild(w.ctx, w.west))
	w.truth.rebuilt.Store(new(time.Now()))
	return err
}

func (w *world) open(link string) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return !w.overlap(link+string(lab.Refuse), 0) && !w.overlap(link+string(lab.Blackhole), 0)
}

func promoteByHand(lasts context.Context, w *world) error {
	defer w.take(w.east)()
	w.truth.stopped.Store(true)
	w.truth.byHand.Store(true)
	err := errors.Join(w.crash(w.east), w.west.Postgres.Exec(w.ctx, "postgres", "SELECT pg_promote(false)"))
	<-lasts.Done()
	return errors.Join(err, w.start(w.east))
}

func cloudflareFails(lasts context.Context, w *world) error {
	w.Cloudflare.Inject(standin.Fail, "POST", -1)
	<-lasts.Done()
	w.Cloudflare.Heal()
	return nil
}

func operator(args ...string) func(context.Context, *world) error {
	return func(_ context.Context, w *world) error {
		w.commands.RLock()
		defer w.commands.RUnlock()
		w.order(args...)
		return nil
	}
}
