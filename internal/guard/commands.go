package guard

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/guard/postmaster"
	"failover-monitor/internal/guard/rejoin"
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/lease"
)

// Status is what the command of that name shows.
type Status struct {
	// Daemon is false if no guard is running, and then nothing is enforced but permit.
	Daemon bool `json:"daemon"`
	// Rejoin says that one is running or unfinished, or that none could run.
	Rejoin string `json:"rejoin,omitempty"`
	wire.Report
}

// Local is the guard as a command has it: through its files, so that each works with the daemon down too.
type Local struct {
	*host
	memo *memo
}

// Open reads the guard's files.
func Open(c *Config, version string) (Local, error) {
	h, _, last, err := openHost(c, version)
	if err == nil && errors.Is(h.damage, fs.ErrPermission) {
		err = fmt.Errorf("%w; use sudo", h.damage)
	}
	return Local{h, last}, err
}

// Status is the guard's state when it was opened.
func (l Local) Status() Status {
	s := Status{Daemon: breaker.InUse(l.config.StateDir), Report: l.report(now())}
	if s.Daemon && l.memo != nil {
		theirs := l.memo.Report
		s.Version, s.PeerError, s.PeerRefused, s.Error = theirs.Version, theirs.PeerError, theirs.PeerRefused, cmp.Or(theirs.Error, s.Error)
		if theirs.Server == wire.Paused {
			s.Server = wire.Paused
		}
	}
	switch {
	case rejoin.Busy(l.config.StateDir):
		s.Rejoin = "a rejoin or a rescue is running"
	case l.away:
		s.Rejoin = errUnfinished.Error()
	case l.config.Source == "":
		s.Rejoin = rejoin.ErrNoSource.Error()
	}
	s.Enforcing = s.Enforcing && s.Daemon
	if !s.Daemon && s.Waived == "" {
		s.Waived = "the daemon is not running"
	}
	return s
}

// Owed reports whether the guard has stopped the server, and will start it once it may.
func (l Local) Owed() bool { return l.server().Owed }

// Guards reports whether a unit that is about to start is the guarded server's. One machine may have several.
func Guards(c *Config, unit string) bool {
	server := postmaster.At(c.DataDir)
	if data := os.Getenv("PGDATA"); data != "" && unit != "" && unit != c.Unit {
		return server.Is(data)
	}
	return unit == "" || unit == c.Unit || slices.Contains(server.Units(), unit)
}

var errUnfinished = errors.New("a rejoin or a rescue is unfinished, so PostgreSQL cannot start; if it has broken off, give the same command again")

// Permit returns nil if the server may start now. It waits that long for a lease that may come.
// After a refusal, the guard starts the server once it may.
func Permit(ctx context.Context, c *Config, wait time.Duration) error {
	for deadline := now() + wait; ; {
		l, err := Open(c, "")
		if err != nil {
			return err
		}
		if l.away {
			return errUnfinished
		}
		why, term := l.refusal(now()), l.rule.Term()
		if why == "" || !l.view.Primary {
			return nil
		}
		if deposed := term.Epoch != 0 && term.Holder != c.Site; !deposed && now() < deadline && nudge(nil).rest(ctx, idleLook) {
			continue
		}
		if l.debt == nil && !l.view.Running {
			err = breaker.Save(l.folder.Breaker, debtDocument, debt{Primary: true})
		}
		return errors.Join(fmt.Errorf("PostgreSQL may not start as a primary: %s. See: failover-guard status", why), err)
	}
}

// Rival fails if the other site's guard answers, and its server is a primary that is running.
func (l Local) Rival(ctx context.Context) error {
	if l.config.peer == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, min(lease.Patience(l.config.Lease), 3*time.Second))
	defer cancel()
	if reply, err := l.config.peer.Call(ctx, wire.Request{}); err == nil && reply.Report.Site != l.config.Site {
		if r := reply.Report; r.Role == wire.Primary && r.Server != wire.Stopped {
			return fmt.Errorf("this is no sole survivor: the server at %s is a primary, and is running; stop that one first, or leave this one stopped", r.Site)
		}
	}
	return nil
}

// Override lets the server write without a lease for a time. Zero ends an override.
func (l Local) Override(length time.Duration, by string) error {
	w := waiver{Disarmed: l.waiver.Disarmed, By: by, At: time.Now(), Epoch: l.rule.Term().Epoch}
	if length > 0 {
		w.Until = w.At.Add(length)
	}
	return l.waive(w)
}

// Disarm makes the guard enforce nothing, or undoes that.
func (l Local) Disarm(disarmed bool, by string) error {
	return l.waive(waiver{Disarmed: disarmed, By: by, At: time.Now()})
}

func (l Local) waive(w waiver) error {
	if err := breaker.Save(l.folder.Breaker, waiverDocument, w); err != nil {
		return fmt.Errorf("nothing was changed: %w; use sudo, or free space", err)
	}
	if (w.Disarmed || !w.Until.IsZero()) && !breaker.InUse(l.config.StateDir) { // It may have left the server paused.
		return postmaster.At(l.config.DataDir).Signal(syscall.SIGCONT)
	}
	return nil
}

// StartServer starts the server from outside the guard's sandbox: by its unit if it has one, and otherwise as its owner.
func StartServer(c *Config) error {
	l, err := Open(c, "")
	if err != nil || l.view.Running {
		return err
	}
	if l.away {
		return errUnfinished
	}
	if why := l.refusal(now()); why != "" && l.view.Primary {
		return fmt.Errorf("not starting PostgreSQL: %s", why)
	}
	units := postmaster.At(c.DataDir).Units()
	if c.Unit != "" {
		units = []string{c.Unit}
	}
	i := slices.IndexFunc(units, func(unit string) bool {
		return c.Unit != "" || exec.Command("systemctl", "cat", "--", unit).Run() == nil
	})
	if _, err := os.Stat("/run/systemd/system"); err == nil && i >= 0 && len(c.Start) == 0 {
		return postmaster.Run(exec.Command("systemctl", "start", "--no-block", "--", units[i]))
	}
	owner, err := serverOwner(c)
	if err != nil {
		return err
	}
	return startServer(c, l.habits(), owner)
}
