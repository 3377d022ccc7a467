package rescue

import (
	"context"
	"slices"
	"time"

	"failover-monitor/internal/guard/rescue/wal"
)

// work is what the lost transactions did to one file.
type work struct {
	// live are the versions that they wrote and left. Those in heirs replace a row from before the fork, and have its key.
	live, heirs set[wal.TID]
	// deleted counts the rows from before the fork that they deleted.
	deleted int64
	// created is true for a new file, and paged if whole pages went into it, which may hold any rows.
	created, paged bool
}

// apply reports whether the change may have taken away a key that the table had at the fork, which happens to a row only once.
// Where there is no key, the whole row stands for one.
func (w *work) apply(c wal.Change, keyless bool) (gone bool) {
	inherited := c.Old != 0 && (!w.live.remove(c.Old) || w.heirs.remove(c.Old))
	gone = inherited && (c.New == 0 || c.Rekeyed || keyless)
	if c.New != 0 {
		w.live.add(c.New)
	} else if gone {
		w.deleted++
	}
	if inherited && !gone {
		w.heirs.add(c.New)
	}
	return gone
}

// tally is the sum of the lost transactions' records.
type tally struct {
	files map[wal.File]*work
	// locked has, by database, the relations that they locked against all use, as dropping or rewriting does.
	locked map[uint32]set[uint32]
	// sequences moved on, by whichever transaction.
	sequences map[wal.File]bool
	// foreign counts records in an extension's own format.
	foreign int64
	// transactions counts those that changed a row which matters.
	transactions int64
	first, last  time.Time
}

func (t *tally) file(file wal.File) *work {
	w := t.files[file]
	if w == nil {
		w = &work{live: set[wal.TID]{}, heirs: set[wal.TID]{}}
		t.files[file] = w
	}
	return w
}

// firstUserNumber is the lowest that a file gets after initdb.
const firstUserNumber = 16384

// isStatistics knows the files that ANALYZE writes, unless they have been rewritten.
func isStatistics(file wal.File) bool {
	return slices.Contains([]uint32{2619, 2840, 3429, 3430}, file.Number)
}

// tally reads the lost transactions' records. It gives each change of a row to apply, which says whether it matters.
func (l *loss) tally(ctx context.Context, apply func(*work, *wal.Record, wal.Change) (bool, error)) (*tally, error) {
	t := &tally{files: map[wal.File]*work{}, locked: map[uint32]set[uint32]{}, sequences: map[wal.File]bool{}}
	if len(l.xids) == 0 {
		return t, nil
	}
	wrote := set[uint32]{}
	_, _, err := l.log.Read(ctx, l.span, func(r *wal.Record) error {
		switch {
		case r.Kind == wal.KindCommit || r.Kind == wal.KindCommitPrepared:
			outcome, err := r.Outcome()
			matters := l.early && precedes(outcome.XIDs[0], l.horizon) && l.xids.has(outcome.XIDs[0])
			for _, xid := range outcome.XIDs {
				matters = wrote.remove(xid) || matters
			}
			if matters {
				t.count(outcome.Time)
			}
			return err
		case r.Kind == wal.KindSequence && r.End > l.fork && len(r.Blocks) > 0:
			t.sequences[r.Blocks[0].File] = true
		case !l.xids.has(r.XID):
		case t.addOther(r):
			wrote.add(r.XID)
		default:
			return r.Changes(func(c wal.Change) error {
				if isStatistics(c.File) {
					return nil
				}
				matters, err := apply(t.file(c.File), r, c)
				if matters {
					wrote.add(r.XID)
				}
				return err
			})
		}
		return nil
	})
	return t, err
}

func (t *tally) count(committed time.Time) {
	if t.transactions++; t.first.IsZero() || committed.Before(t.first) {
		t.first = committed
	}
	if committed.After(t.last) {
		t.last = committed
	}
}

// addOther takes the records that are not about single rows, and reports whether one may stand for rows all the same.
func (t *tally) addOther(r *wal.Record) bool {
	switch {
	case r.Kind == wal.KindCreateFile:
		t.file(r.Created()).created = true
	case r.Kind == wal.KindLock:
		r.Locked(func(database, relation uint32) {
			if t.locked[database] == nil {
				t.locked[database] = set[uint32]{}
			}
			t.locked[database].add(relation)
		})
	case r.Kind == wal.KindPages || r.Kind == wal.KindGeneric:
		for _, block := range r.Blocks {
			if block.Main {
				t.file(block.File).paged = true
			}
		}
		return r.Kind == wal.KindGeneric
	case r.Kind >= wal.KindCustom:
		t.foreign++
		return true
	}
	return false
}
