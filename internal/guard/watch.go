package guard

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/guard/postmaster"
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/lease"
)

const (
	// The time between looks: at a server that is being stopped; at a primary that could be started without a lease,
	// which must be seen before it takes a session; and otherwise.
	stoppingLook, barredLook, idleLook = 2 * time.Millisecond, 10 * time.Millisecond, 100 * time.Millisecond
	// startEvery keeps within systemd's default limit of five starts in ten seconds.
	startEvery = 3 * time.Second
)

// watcher looks at the server, and carries the rule's orders out. Nothing that it calls waits for a write.
type watcher struct {
	*board
	opts Options
	eyes *eyes
	// released is sent when the peer could be granted the lease, and changed when the memo is out of date.
	lookNow, released, changed nudge

	// hasty is true while a shutdown has nothing to save.
	paused, hasty bool
	// owed is the debt, which is this process's own if ours is true, and then may be newer than its file.
	owed *debt
	ours bool
	// debts carries each change of it to the disk.
	debts chan *debt
	// asked is when the last stop began, started when the last start did, and starting is open until that has ended.
	asked, started lease.Time
	starting       chan struct{}
	told           string
}

func (w *watcher) run(ctx context.Context) {
	w.debts = make(chan *debt, 1)
	done := make(chan struct{})
	go w.keepDebts(done)
	for w.lookNow.rest(ctx, w.look()) {
	}
	close(w.debts)
	<-done
}

// look returns the time until the next.
func (w *watcher) look() time.Duration {
	s := w.eyes.look(w.folder)
	landed := w.owed == s.debt || (w.owed != nil && s.debt != nil && *w.owed == *s.debt)
	if w.ours = w.ours && !landed; !w.ours {
		w.owed = s.debt
	}
	s.debt, s.paused = w.owed, w.paused
	select {
	case <-w.starting:
		w.starting = nil
	default:
	}
	s.starting = w.starting != nil && (!s.view.Running || s.view.Quiet)

	w.Lock()
	at, wasReleased := now(), w.rule.Released()
	w.seen = s
	order := w.rule.Look(s.server(), w.waived(at), at)
	report, released := w.account(), w.rule.Released()
	w.hasty = w.drained == w.rule.Term() && report.Epoch != 0 && report.Holder != report.Site
	close(w.looked)
	w.looked = make(chan struct{})
	w.Unlock()

	if err := w.obey(order, s); err != nil || (order == lease.Nothing && s.view.Ready && w.starting == nil) {
		w.set(&w.disobeyed, err, w.opts.Log, "cannot stop or start the server")
	}
	if released && !wasReleased {
		w.released.send()
	}
	w.tell(report)
	switch {
	case order == lease.Stop || order == lease.Kill:
		return stoppingLook
	case report.Stopped != "" || order != lease.Nothing:
		return barredLook
	}
	return min(idleLook, lease.Margin(w.config.Lease)/4)
}

// tell logs a change, and feeds the watchdog.
func (w *watcher) tell(r wire.Report) {
	w.opts.Progress(r)
	if account := fmt.Sprint(r.Role, r.Server, r.Stopped, r.Waived, r.Holder, r.Epoch, r.Grantors); account != w.told {
		w.told = account
		w.changed.send()
		attrs := []any{"role", r.Role, "server", r.Server, "holder", r.Holder, "epoch", r.Epoch, "grantors", strings.Join(r.Grantors, ",")}
		if r.Stopped != "" {
			attrs = append(attrs, "may_not_write", r.Stopped)
		} else if !r.Enforcing {
			attrs = append(attrs, "not_enforcing", r.Waived)
		}
		w.opts.Log.Info("state", attrs...)
	}
}

func (w *watcher) obey(order lease.Order, s seen) error {
	server, view := w.eyes.server, s.view
	switch order {
	case lease.Pause:
		w.paused = true
		return server.Signal(syscall.SIGSTOP)
	case lease.Resume:
		w.paused = false
		return server.Signal(syscall.SIGCONT)
	case lease.Stop:
		return w.stop(view)
	case lease.Kill:
		if !view.Running {
			return nil
		}
		w.owe(view)
		w.paused = false
		defer w.opts.Log.Warn("killed the server, which has no lease")
		return server.Signal(syscall.SIGKILL)
	case lease.Start:
		return w.start(view)
	}
	// After its checkpoint, a shutdown waits only for a standby or an archive, which may be out of reach.
	if w.owed != nil && view.PID == w.owed.PID && view.Spent && now()-w.asked > 2*lease.Margin(w.config.Lease) {
		return signal(view, syscall.SIGQUIT)
	}
	if w.owed != nil && view.Ready && view.PID != w.owed.PID {
		w.setDebt(nil)
	}
	return nil
}

// owe reports whether the server is new to being stopped.
func (w *watcher) owe(view postmaster.View) bool {
	if w.owed != nil && (w.owed.PID == view.PID || view.PID == 0) {
		return false
	}
	w.setDebt(&debt{Primary: view.Primary, PID: view.PID, Habits: view.Habits()})
	return true
}

func (w *watcher) setDebt(d *debt) {
	w.owed, w.ours = d, true
	select {
	case <-w.debts:
	default:
	}
	w.debts <- d
}

func (w *watcher) keepDebts(done chan<- struct{}) {
	defer close(done)
	for d := range w.debts {
		var err error
		if d == nil {
			err = w.folder.Delete(debtDocument)
		} else {
			err = breaker.Save(w.folder.Breaker, debtDocument, d)
		}
		if err != nil {
			w.opts.Log.Error("after a restart, the guard would not know that it has stopped the server", "error", err)
		}
	}
}

// stop asks for a fast shutdown, by the signal that pg_ctl sends. After a drain it is an immediate one, because
// clients are waiting, and a checkpoint would only add WAL that the new primary does not have.
func (w *watcher) stop(view postmaster.View) (err error) {
	first := view.PID != 0 && w.owe(view)
	if first {
		defer w.opts.Log.Warn("stopping the server, which has no lease")
		w.asked = now()
	}
	switch own := len(w.config.Stop) > 0; {
	case own && first:
		go func() {
			w.set(&w.disobeyed, postmaster.Run(postmaster.Command(w.config.Stop, view.Habits())), w.opts.Log, "the stop command failed")
		}()
	case !own && w.hasty && view.PID != 0:
		if err = w.eyes.server.Quit(view); err == nil {
			w.lookNow.send()
		}
	case first:
		err = signal(view, syscall.SIGINT)
	}
	if w.paused {
		w.paused = false
		err = errors.Join(err, w.eyes.server.Signal(syscall.SIGCONT))
	}
	return err
}

// signal signals a postmaster, which may have ended since it was seen.
func signal(view postmaster.View, signal syscall.Signal) error {
	if err := syscall.Kill(view.PID, signal); !errors.Is(err, syscall.ESRCH) {
		return err
	}
	return nil
}

func (w *watcher) start(view postmaster.View) error {
	switch {
	case view.Spent:
		return signal(view, syscall.SIGQUIT)
	case view.Running || view.Cluster == "" || w.starting != nil || (w.started != 0 && now()-w.started < startEvery && w.owed.PID == 0):
		return nil
	}
	w.opts.Log.Warn("starting the server again")
	// The next postmaster is another, whatever its ID.
	habits, done := w.owed.Habits, make(chan struct{})
	w.setDebt(&debt{Primary: w.owed.Primary, Habits: habits})
	w.started, w.starting = now(), done
	go func() {
		defer close(done)
		w.set(&w.disobeyed, w.launch(habits), w.opts.Log, "cannot start the server")
	}()
	return nil
}

func (w *watcher) launch(habits postmaster.Habits) error {
	if w.opts.Trigger == "" {
		return startServer(w.config, habits, nil)
	}
	if err := os.WriteFile(w.opts.Trigger, nil, 0o600); err != nil {
		return err
	}
	for deadline := now() + startEvery; now() < deadline; time.Sleep(barredLook) {
		if view, _ := postmaster.At(w.config.DataDir).Look(); view.Running {
			return nil
		}
	}
	return errors.New("the server has not started; see journalctl -u failover-guard-start, and PostgreSQL's log")
}

// startServer runs the configured command or the usual one, as the given user if there is one.
func startServer(c *Config, habits postmaster.Habits, as *syscall.Credential) (err error) {
	command, log := slices.Clone(c.Start), cmp.Or(habits.Log, filepath.Join(c.StateDir, "postgres.log"))
	if len(command) == 0 {
		if command, err = postmaster.At(c.DataDir).StartCommand(c.BinDir, log); err != nil {
			return err
		}
	}
	cmd := postmaster.Command(command, habits)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Credential: as}
	if err := postmaster.Run(cmd); err != nil {
		return fmt.Errorf("cannot start the server: %w", err)
	}
	return nil
}
