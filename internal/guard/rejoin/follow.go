package rejoin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/google/renameio/v2"
)

// prepareToFollow readies data that needs no copying.
func (r *run) prepareToFollow(ctx context.Context, p *plan) error {
	if err := errors.Join(r.rescue(ctx, p), r.makePlaces(&journal{Places: p.layout.places})); err != nil || !p.idled {
		return err
	}
	// Recovery reads a place from the newest timeline that has a file for it. The history comes last, since it makes that timeline known.
	for _, name := range []string{r.source.history.segment(p.fork, r.source.segmentSize()), historyFile(r.source.history.timeline())} {
		file, err := r.fetchWAL(ctx, name)
		if err == nil && file == nil {
			err = fmt.Errorf("the source has just recycled %s; the same command finds another way", name)
		}
		if dir := filepath.Join(r.DataDir, walFolder); err == nil {
			err = errors.Join(renameio.WriteFile(filepath.Join(dir, name), file, r.mode()&0o640, renameio.WithTempDir(dir)), flush(dir))
		}
		if r.step(); err != nil {
			return err
		}
	}
	return nil
}

// recoveryTargets, if a restore from a backup has left one, would end the recovery or keep it from the source's timeline.
var recoveryTargets = []string{"recovery_target", "recovery_target_lsn", "recovery_target_name", "recovery_target_time", "recovery_target_xid", "recovery_target_timeline"}

// configure points the stopped server at the source, and lifts the fence.
func (r *run) configure(i identity) error {
	a, err := readAltered(r.DataDir)
	if err != nil {
		return err
	}
	if fenced, err := a.lift(); err != nil {
		return err
	} else if fenced {
		r.say("Lifted the fence.")
	}
	conninfo := r.source.target.Keywords()
	conninfo["application_name"] = i.name
	if a.set("primary_conninfo", new(formatConninfo(conninfo))); i.slot != "" {
		a.set("primary_slot_name", &i.slot)
	}
	l, err := readLocal(r.DataDir)
	if l == nil {
		return cmp.Or(err, errors.New("the data has gone"))
	}
	for _, name := range limits {
		text, err := r.tools.setting(name)
		if err != nil {
			return err
		}
		// It replays its own last WAL too.
		if has, _ := strconv.Atoi(text); has < max(r.source.number(name), l.limits[name]) {
			a.set(name, new(strconv.Itoa(max(r.source.number(name), l.limits[name]))))
			r.say("Raised %s from %d to %s, since a replica cannot run with less than its primary.", name, has, a.get(name))
		}
	}
	for _, name := range recoveryTargets {
		want := map[string]string{"recovery_target_timeline": "latest"}[name]
		if has, err := r.tools.setting(name); err == nil && has != want {
			a.set(name, &want)
			r.say("Cleared %s, which would have kept it from following.", name)
		}
	}
	defer r.step()
	return a.write(r.DataDir, r.mode()&0o640)
}

// dropSlots removes those that nobody would come for: all of an old primary's, and the one that the source had.
func (r *run) dropSlots(p *plan) error {
	dir := filepath.Join(r.DataDir, "pg_replslot")
	for _, name := range names(dir) {
		if (p.local != nil && !p.local.replica) || name == r.source.settings["primary_slot_name"] {
			// The server takes a name with this end for a slot that it was removing.
			doomed := filepath.Join(dir, strings.TrimSuffix(name, ".tmp")+".tmp")
			if err := errors.Join(syscall.Rename(filepath.Join(dir, name), doomed), os.RemoveAll(doomed)); err != nil {
				return err
			}
		}
	}
	if p.slots = slices.DeleteFunc(p.slots, func(name string) bool { return exists(filepath.Join(dir, name)) }); len(p.slots) > 0 {
		r.say("Dropped the replication slots that it had, which would have kept WAL for ever: %s.", strings.Join(p.slots, ", "))
	}
	return flush(dir)
}
