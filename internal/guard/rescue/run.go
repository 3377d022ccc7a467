package rescue

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"failover-monitor/internal/guard/rescue/wal"
)

// run is one attempt at a rescue.
type run struct {
	Job
	*loss
	// dir becomes the Folder once all is in it.
	dir string
	// tables are by file. The harmless files hold nothing to save, or only what is saved with a table's rows.
	tables   map[wal.File]*table
	harmless map[wal.File]bool
	// unsaved counts the deletes in files that cannot be read, and named the files that have been given a name.
	unsaved int64
	named   int
}

// Run writes the folder, unless nothing was lost, and syncs it. It commits nothing on either server. It may be repeated,
// for as long as the data folder has not been rewound. After an error nothing may be destroyed.
func Run(ctx context.Context, job Job) (Summary, error) {
	l, first, err := survey(ctx, job)
	if err != nil || l.summary(first).Empty() {
		return Summary{}, err
	}
	if job.Folder, err = filepath.Abs(job.Folder); err != nil {
		return Summary{}, err
	}
	r := &run{Job: job, loss: l, dir: job.Folder + ".partial", tables: map[wal.File]*table{}, harmless: map[wal.File]bool{}}
	defer os.RemoveAll(r.dir)
	summary, err := r.rescue(ctx, first)
	if err != nil {
		return Summary{}, fmt.Errorf("cannot rescue the lost writes into %s: %w", job.Folder, err)
	}
	return summary, nil
}

func (r *run) rescue(ctx context.Context, first *tally) (Summary, error) {
	if err := errors.Join(os.RemoveAll(r.dir), os.MkdirAll(r.dir, 0o700)); err != nil {
		return Summary{}, err
	}
	databases, err := r.identify(ctx, first)
	if err != nil {
		return Summary{}, err
	}
	// The dead versions come first, because a query may prune them.
	dead := newDigger(r.loss, r.DataDir, r.dir)
	defer dead.close()
	t, err := r.recount(ctx, dead)
	if err == nil {
		err = dead.replay(ctx, r.span.To, databases[0].pageSize)
	}
	for _, d := range databases {
		if err == nil && len(d.tables) > 0 {
			err = r.save(ctx, d, t, dead)
		}
	}
	if err != nil {
		return Summary{}, err
	}
	s := r.summary(t)
	s.Deletes = r.unsaved
	for _, table := range r.tables {
		s.Rows, s.Deletes = s.Rows+table.written.rows, s.Deletes+table.deleted.rows+table.nameless
	}
	if s.Empty() {
		return Summary{}, nil
	}
	s.Folder = r.Folder
	return s, r.publish(ctx, r.report(s, databases))
}

// recount reads the WAL again, now knowing which files matter and which tables have a key.
func (r *run) recount(ctx context.Context, dead *digger) (*tally, error) {
	r.tell("looking for deleted rows")
	return r.tally(ctx, func(w *work, record *wal.Record, c wal.Change) (bool, error) {
		if t := r.tables[c.File]; t != nil && w.apply(c, len(t.key) == 0) {
			return true, dead.dig(ctx, t, record, c)
		}
		return !r.harmless[c.File], nil
	})
}

func (r *run) save(ctx context.Context, d *database, all *tally, dead *digger) error {
	return r.within(ctx, d, func(s session) error {
		for _, t := range d.tables {
			if err := r.saveDeleted(ctx, s, t, dead.finds[t]); err != nil {
				return err
			}
			if err := r.saveWritten(ctx, s, t, all.file(t.file)); err != nil {
				return err
			}
			if t.nameless > 0 {
				r.lack("%s: %s: %s deleted, or may have had the key changed, and cannot be found", d, t, count(t.nameless, "row was", "rows were"))
			}
		}
		return nil
	})
}
