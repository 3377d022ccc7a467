// Package rejoin makes this host's server a streaming replica of the other site's, having first saved the writes that only it had.
//
// While the data is read or replaced, it is not where the server would look for it, but in a work folder inside the data folder.
// So nothing can start it, the guard has nothing to stop, and no copy touches the host's own configuration.
package rejoin

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"failover-monitor/breaker"
	"failover-monitor/internal/guard/postmaster"
)

// Job is one host's server, and what is wanted of it. The caller is its owner, and holds the Lock.
type Job struct {
	Site, DataDir, StateDir, BinDir string
	// Source is the URL of the other site's server.
	Source string
	// Leased is true if this site has the lease.
	Leased bool
	// Original, if set, is the data folder that DataDir is a copy of.
	Original string
	// Start starts the server, and need not wait for it.
	Start func() error

	// Copy takes a base backup even if there is a quicker way. Force does so even if the source is not on a later timeline.
	DryRun, Copy, Force bool
	// Confirm, if set, is asked after the plan has been said, and before anything is changed.
	Confirm func() error
	// Say takes a line of the account, and Progress what is going on now.
	Say, Progress func(string)

	// Lacks, if set, is told of a program that is missing, whether or not this rejoin needs it.
	Lacks func(error)

	// step is called between any two changes to the disk.
	step func()
}

// Unready is a reason why no rejoin could work on this host, whichever server is the primary.
type Unready struct{ error }

func (u Unready) Unwrap() error { return u.error }

// ErrNoSource is the commonest.
var ErrNoSource = Unready{errors.New(`guard.toml has no source, so this server cannot be rejoined; set it to the other site's server, as a role from grants/rejoin.sql`)}

// run is a job under way.
type run struct {
	Job
	folder
	server *postmaster.Server
	source *source
	tools  tools
}

func begin(job Job) (*run, error) {
	if job.step == nil {
		job.step = func() {}
	}
	r := &run{Job: job, folder: folder{data: job.DataDir, state: job.StateDir, changed: job.step}, server: postmaster.At(job.DataDir)}
	r.tools = tools{server: r.server, scratch: filepath.Join(job.StateDir, lockFolder, "scratch"), progress: job.Progress}
	if job.DryRun {
		return r, nil
	}
	r.tools.endStrays()
	return r, errors.Join(end(context.Background(), postmaster.At(r.old())), os.RemoveAll(r.tools.scratch), os.MkdirAll(r.tools.scratch, 0o700))
}

func (r *run) end() {
	if r.source.close(); !r.DryRun {
		_ = os.RemoveAll(r.tools.scratch)
	}
}

func (r *run) say(format string, args ...any) { r.Say(fmt.Sprintf(format, args...)) }

func (r *run) documents() *breaker.Breaker { return documents(r.StateDir) }

// Run returns nil once the server streams from the source or, in a dry run, if nothing stands in the way of that.
func Run(ctx context.Context, job Job) error {
	r, err := begin(job)
	if err != nil {
		return err
	}
	defer r.end()
	if manager := r.server.Manager(); manager != "" {
		return Unready{fmt.Errorf("%s owns the server in %s, so rejoin it there; to save its lost writes first: failover-guard rescue", manager, r.DataDir)}
	}
	unfinished, err := r.settle()
	if err == nil {
		err = r.connect(ctx)
	}
	if err != nil {
		return err
	}
	if err := r.tools.lack("pg_rewind", "pg_basebackup"); err != nil && r.Lacks != nil {
		r.Lacks(err)
	}
	p, err := r.plan(ctx, unfinished)
	if err != nil {
		return fmt.Errorf("%w. Nothing was changed", err)
	}
	if r.describe(p); r.DryRun || p.method == leave {
		return nil
	}
	if r.Confirm != nil {
		if err := r.Confirm(); err != nil {
			return err
		}
		// The answer may have taken hours.
		if p, err = r.replan(ctx, p); err != nil || p.method == leave {
			return err
		}
	}
	return r.carryOut(ctx, p)
}

func (r *run) replan(ctx context.Context, before *plan) (*plan, error) {
	if err := r.source.read(ctx); err != nil {
		return nil, err
	}
	p, err := r.plan(ctx, before.unfinished)
	if err == nil && p.method != before.method {
		r.say("The plan has changed.")
		r.describe(p)
	}
	return p, err
}

func (r *run) carryOut(ctx context.Context, p *plan) (err error) {
	if err := r.source.holdWAL(ctx); err != nil {
		return err
	}
	if err := r.bar(); err != nil {
		return err
	}
	if r.running() {
		if err := r.stop(ctx); err != nil {
			return err
		}
		// It may have written since the plan was made.
		if p, err = r.replan(ctx, p); err != nil {
			return fmt.Errorf("%w. The server has been stopped, and starts only as a replica", err)
		}
	}
	if p.method == rewind { // A base backup may bring the configuration, and takes long enough for it to change.
		defer r.tools.readAhead(slices.Concat([]string{"restore_command", "primary_conninfo", "primary_slot_name", "cluster_name"}, limits, recoveryTargets))()
	}
	if p.method == follow {
		err = r.prepareToFollow(ctx, p)
	} else {
		err = r.rebuild(ctx, p)
	}
	if err != nil {
		return err
	}
	return r.stream(ctx, p)
}

// settle brings the folder of a rejoin that broke off to the nearest state in which it is whole: as it was, or as it should be.
// If there is none, or in a dry run, it returns the journal.
func (r *run) settle() (*journal, error) {
	j, err := r.readJournal()
	switch whole := exists(filepath.Join(r.DataDir, dataEntries[0])); {
	case err != nil || r.DryRun || !exists(r.work()):
		return j, err
	case whole && (exists(filepath.Join(r.old(), dataEntries[0])) || exists(filepath.Join(r.fresh(), dataEntries[0]))):
		return nil, fmt.Errorf("%s has a cluster, and %s has data from a rejoin that broke off before that came; move the second away", r.DataDir, r.work())
	case whole || j == nil:
		return nil, r.tidy()
	case j.Stage == retiring || j.Stage == placing:
		r.say("Finishing a rejoin that broke off.")
		return nil, r.finish(j)
	case j.intact():
		r.say("A rejoin broke off before it had overwritten anything, and begins again.")
		return nil, r.putBack()
	}
	return j, nil
}
