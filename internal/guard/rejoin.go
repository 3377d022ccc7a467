package guard

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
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
	job.Lacks = func(err error) { a.Unready = a.fit(err.Error(), 900) }
	err := rejoin.Run(ctx, job)
	if unready, ok := errors.AsType[rejoin.Unready](err); ok {
		job.Lacks(unready)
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
