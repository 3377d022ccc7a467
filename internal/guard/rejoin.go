package guard

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/guard/postmaster"
	"failover-monitor/internal/guard/rejoin"
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/scrub"
)

// Job is a rejoin of the guarded server, which starts it as the daemon would: by writing the trigger, if there is one.
func (l Local) Job(trigger string) rejoin.Job {
	c := l.config
	job := rejoin.Job{Site: c.Site, DataDir: c.DataDir, StateDir: c.StateDir, BinDir: c.BinDir, Source: c.Source, Leased: l.rule.Ends() > now()}
	job.Start = func() error {
		if trigger != "" {
			return os.WriteFile(trigger, nil, 0o600)
		}
		return startServer(c, l.habits(), nil)
	}
	return job
}

// habits are those of the server when the guard stopped it, or else when a rejoin last did.
func (l Local) habits() postmaster.Habits {
	if l.debt != nil && l.debt.Habits != (postmaster.Habits{}) {
		return l.debt.Habits
	}
	return rejoin.Habits(l.config.StateDir)
}

// BecomeOwner gives root's rights up for good, before anything that the server's owner can write is followed.
// It first leaves a process behind that can do one thing as root: run the given command, once.
func BecomeOwner(c *Config, command []string) (run func() error, err error) {
	owner, err := ownerOf(c.DataDir)
	keeper, unkept := ownerOf(c.StateDir)
	switch {
	case unkept != nil:
		return nil, fmt.Errorf("%w; create the state folder for the server's owner, as in: install -d -o postgres -g postgres -m 750 %s", unkept, c.StateDir)
	case err != nil && len(entries(c.DataDir)) == 0: // A new disk's folder is root's.
		owner = keeper
	case err != nil:
		return nil, err
	case owner.Uid != keeper.Uid:
		return nil, fmt.Errorf("%s and %s have different owners; both must be the server's", c.DataDir, c.StateDir)
	}
	var complaint strings.Builder
	helper := exec.Command("/bin/sh", append([]string{"-c", `read -r _ && exec "$@"`, "sh"}, command...)...)
	helper.Stderr, helper.SysProcAttr = &complaint, &syscall.SysProcAttr{Setsid: true}
	cue, err := helper.StdinPipe()
	if err == nil {
		err = helper.Start()
	}
	if err != nil {
		return nil, err
	}
	groups := []int{int(owner.Gid)}
	for _, group := range owner.Groups {
		groups = append(groups, int(group))
	}
	if err := errors.Join(syscall.Setgroups(groups), syscall.Setgid(int(owner.Gid)), syscall.Setuid(int(owner.Uid))); err != nil {
		return nil, fmt.Errorf("cannot become the server's owner: %w", err)
	}
	if account, err := user.LookupId(strconv.Itoa(int(owner.Uid))); err == nil {
		_, _, _ = os.Setenv("HOME", account.HomeDir), os.Setenv("USER", account.Username), os.Setenv("LOGNAME", account.Username)
	}
	return func() error {
		_, _ = cue.Write([]byte("\n"))
		if err := helper.Wait(); err != nil {
			return errors.New(strings.TrimPrefix(strings.TrimSpace(complaint.String()), "failover-guard: "))
		}
		return nil
	}, nil
}

func entries(dir string) []os.DirEntry {
	all, _ := os.ReadDir(dir)
	return slices.DeleteFunc(all, func(e os.DirEntry) bool { return e.Name() == "lost+found" })
}

// attempt is a rejoin that the monitor has asked for. The daemon writes its name in one document, and the process that does it answers in another.
type attempt struct {
	Name string `json:"name"`
	wire.Rejoin
}

// account collects what a rejoin says, within what a reply can hold.
type account struct {
	wire.Rejoin
	scrubber *scrub.Scrubber
}

func (a *account) say(line string) {
	const mostLines = 12
	a.Lines, a.Progress = append(a.Lines[max(0, len(a.Lines)+1-mostLines):], a.fit(line, 350)), ""
}

// fit also takes out what JSON would make six times as long.
func (a *account) fit(text string, limit int) string {
	return scrub.Cut(strings.NewReplacer("<", "(", ">", ")", "&", "+").Replace(a.scrubber.Clean(text)), limit)
}

func (a *account) end(state string, err error) {
	if a.State, a.Progress = state, ""; err != nil {
		a.State, a.Error = wire.RejoinFailed, a.fit(err.Error(), 900)
	}
}

// DryRun is the answer to a request without an attempt.
func DryRun(ctx context.Context, job rejoin.Job, scrubber *scrub.Scrubber) wire.Rejoin {
	a := account{scrubber: scrubber}
	job.DryRun, job.Say, job.Progress = true, a.say, func(string) {}
	err := rejoin.Run(ctx, job)
	if unready, ok := errors.AsType[rejoin.Unready](err); ok {
		a.Unready = a.fit(unready.Error(), 900)
	}
	a.end(wire.RejoinPlanned, err)
	return a.Rejoin
}

// Attempt does the rejoin that the daemon has been asked for, unless that has ended. One that ctx ends is carried on with later.
func Attempt(ctx context.Context, job rejoin.Job, scrubber *scrub.Scrubber) error {
	lock, err := rejoin.Lock(job.StateDir)
	if errors.Is(err, rejoin.ErrBusy) {
		return nil
	} else if err != nil {
		return err
	}
	defer lock.Close()
	f := folderAt(job.StateDir)
	asked, err := load[attempt](f, askedDocument)
	if asked == nil {
		return err
	}
	a := account{scrubber: scrubber}
	if last, _ := load[attempt](f, attemptDocument); last != nil && last.Name == asked.Name {
		if a.Rejoin = last.Rejoin; a.State != wire.RejoinRunning {
			return nil
		}
	}
	var saved time.Time
	save := func() error {
		saved = time.Now()
		return breaker.Save(f.Breaker, attemptDocument, attempt{asked.Name, a.Rejoin})
	}
	tell := job.Say
	job.Say = func(line string) {
		tell(line)
		a.say(line)
		saved = time.Time{} // The progress that follows brings it to the disk.
	}
	job.Progress = func(doing string) {
		if a.Progress = a.fit(doing, 200); time.Since(saved) > time.Second {
			_ = save() // The last one tells.
		}
	}
	a.State = wire.RejoinRunning
	if err := save(); err != nil {
		return err
	}
	if err = rejoin.Run(ctx, job); ctx.Err() != nil {
		return err
	}
	a.end(wire.RejoinDone, err)
	return errors.Join(err, save())
}

// rejoinTrigger is beside the one that starts the server.
func rejoinTrigger(trigger string) string { return filepath.Join(filepath.Dir(trigger), "rejoin") }
