package rejoin

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"failover-monitor/internal/guard/rescue/wal"
)

// rebuild replaces the data. If it fails before anything is overwritten, the old is put back, and then starts only as a replica.
func (r *run) rebuild(ctx context.Context, p *plan) (err error) {
	j := p.unfinished
	if j == nil {
		j = newJournal(r.source.cluster)
		j.Bare, j.Places = p.local == nil, p.layout.places
		err = errors.Join(r.setAside(j), r.stop(ctx)) // Something may have started it at the last moment.
	}
	if j.Places = p.layout.places; err == nil && p.local != nil {
		err = r.rescue(ctx, p)
	}
	if err == nil && p.method == rewind {
		err = r.tryRewind(ctx, p, j)
	}
	if err == nil && !j.Rewound {
		err = r.backUp(ctx, p, j)
	}
	switch {
	case err == nil:
		return r.finish(j)
	case j.intact():
		return errors.Join(fmt.Errorf("%w. The data is as it was, and starts only as a replica; the same command tries again", err), r.putBack())
	}
	return errors.Join(fmt.Errorf("%w. The lost writes are saved, and the server cannot start until the same command has finished the job", err), r.dropCopy(j))
}

// tryRewind returns nil if it has succeeded, or if a base backup should be taken instead.
func (r *run) tryRewind(ctx context.Context, p *plan, j *journal) error {
	if p.loss.Incomplete {
		r.say("So the old data is kept, and a base backup is taken instead.")
		return nil
	}
	// Until its first checkpoint, pg_rewind 15 takes a promoted server to be on the timeline before.
	behind, err := value[bool](ctx, r.source, "SELECT timeline_id < $1 FROM pg_control_checkpoint()", int64(r.source.history.timeline()))
	if err == nil && behind {
		r.Progress("waiting for a checkpoint at the source")
		err = r.source.exec(ctx, "CHECKPOINT")
	}
	if err == nil {
		err = r.makePlaces(j)
	}
	if err != nil {
		return err
	}
	arguments := []string{"pg_rewind", "--target-pgdata", r.old(), "--source-server", "service=source", "--no-ensure-shutdown", "--progress"}
	restore, _ := r.tools.setting("restore_command")
	if config := filepath.Join(r.tools.scratch, "rewind.conf"); restore != "" {
		arguments = append(arguments, "--restore-target-wal", "--config-file", config)
		if err := os.WriteFile(config, []byte(settingLine("restore_command", restore)), 0o600); err != nil {
			return err
		}
	}
	cmd, err := r.copier(arguments...)
	if err != nil {
		return err
	}
	j.Ruined = true
	if err := r.advance(j, rewinding); err != nil {
		return err
	}
	if err = r.tools.run(ctx, "rewinding", cmd); err == nil {
		err = r.checkRewound(ctx, p)
	}
	if err != nil {
		if ctx.Err() == nil {
			r.say("pg_rewind has failed, so a base backup is taken instead: %s.", err)
		}
		return ctx.Err()
	}
	r.say("Rewound to the fork at %s.", p.fork)
	j.Rewound = true
	return r.advance(j, placing)
}

// checkRewound fails unless recovery will find all the WAL that it needs. pg_rewind does not look.
func (r *run) checkRewound(ctx context.Context, p *plan) error {
	l, err := readLocal(r.old())
	if err != nil || l == nil || !l.replica {
		if err == nil && p.diverged {
			err = errors.New("it saw nothing to rewind")
		}
		return err
	}
	log, err := wal.Open(r.old(), r.source.history.timeline())
	if err != nil {
		return err
	}
	// What was recycled went in order, so the archive need only be asked for the first file that is missing.
	for at := l.begins - l.begins%log.SegmentSize; at < l.reached; at += log.SegmentSize {
		if len(log.Files(at, at+1)) == 0 {
			if has, err := r.hasWAL(ctx, at); !has {
				return errors.Join(fmt.Errorf("the WAL at %s is gone", at), err)
			}
			break
		}
	}
	return nil
}

// copier prepares a program that reaches the source as the service "source".
func (r *run) copier(arguments ...string) (*exec.Cmd, error) {
	env, err := r.source.serviceFile(filepath.Join(r.tools.scratch, "service.conf"))
	cmd := r.tools.command(arguments...)
	cmd.Env, cmd.Dir = append(cmd.Env, env...), r.DataDir // A restore_command expects to run there.
	return cmd, err
}

func (r *run) makePlaces(j *journal) error {
	for _, at := range j.Places {
		if err := os.MkdirAll(at.Dir, r.mode()); err != nil {
			return err
		}
	}
	return nil
}

// backUp takes a base backup beside the old data.
func (r *run) backUp(ctx context.Context, p *plan, j *journal) error {
	r.tools.ahead = nil
	needs := p.dataNeeds(backup)
	if err := errors.Join(r.tools.lack("pg_basebackup"), r.advance(j, copying), r.dropCopy(j), r.makePlaces(j)); err != nil {
		return err
	}
	if j.Ruined && r.roomFor(needs) != nil {
		r.say("What pg_rewind has left is removed, to make room.")
		if err := r.discard(j); err != nil {
			return err
		}
	}
	if err := r.roomFor(needs); err != nil {
		return err
	}
	arguments := []string{
		"pg_basebackup", "--pgdata", r.fresh(), "--waldir", filepath.Join(j.Places[0].Dir, workFolder),
		"--dbname", "service=source", "--checkpoint", "fast", "--no-manifest", "--no-password", "--progress",
	}
	escape := strings.NewReplacer("=", `\=`).Replace
	for _, space := range p.layout.spaces {
		if filepath.IsAbs(space.Theirs) {
			arguments = append(arguments, "--tablespace-mapping", escape(space.Theirs)+"="+escape(filepath.Join(space.ours, workFolder)))
		}
	}
	// It streams the WAL by a slot of its own. Ours would make the source keep all of it, for hours.
	r.source.releaseWAL()
	cmd, err := r.copier(arguments...)
	if err == nil {
		err = r.tools.run(ctx, "taking a base backup", cmd)
	}
	if err == nil {
		err = r.source.holdWAL(ctx)
	}
	if err != nil {
		return err
	}
	if l, err := readLocal(r.fresh()); l == nil || l.cluster != j.Cluster {
		return errors.Join(errors.New("the base backup is of another cluster; see that source always leads to the same server"), err)
	}
	if r.say("Took a base backup."); !exists(r.old()) {
		return r.advance(j, placing)
	}
	if err := r.chooseShelves(j); err != nil {
		return err
	}
	return r.advance(j, retiring)
}

// finish makes the data folder whole with the new data. It needs no source.
func (r *run) finish(j *journal) error {
	if j.Stage == retiring {
		if err := r.retire(j); err != nil {
			return err
		}
		if err := errors.Join(r.furnish(j), r.advance(j, placing)); err != nil {
			return err
		}
	}
	if err := r.bar(); err != nil {
		return err
	}
	if err := r.put(j); err != nil {
		return err
	}
	if j.Kept != "" && j.Ruined {
		r.say("What pg_rewind has left is in %s, and can be removed.", j.Kept)
	} else if j.Kept != "" {
		r.say("The old data is kept in %s. Remove it when you are done with it.", j.Kept)
	}
	for _, at := range j.Places {
		if at.Kept != "" && filepath.Dir(at.Kept) != j.Kept {
			r.say("Its %s is in %s.", at.Link, at.Kept)
		}
	}
	return r.tidy()
}

// furnish lets a person start the old data with pg_ctl, read-only and by a socket in its own folder.
func (r *run) furnish(j *journal) error {
	l, _ := readLocal(j.Kept)
	if l == nil || j.Ruined {
		return nil
	}
	return errors.Join(os.WriteFile(filepath.Join(j.Kept, signalFile), nil, 0o600), r.privateConfig(j.Kept, ".", l))
}
