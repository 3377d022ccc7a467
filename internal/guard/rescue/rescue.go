// Package rescue saves the writes that only an old primary has, as CSV files and a report.
//
// The WAL says which transactions committed after the fork, and exactly which versions of rows they left. The old
// server then prints those. Whatever the WAL shows and the files lack makes the rescue incomplete.
package rescue

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"

	"failover-monitor/internal/guard/rescue/wal"
	"failover-monitor/internal/guard/wire"
)

// Job is an old primary, and where it parted from the new one.
type Job struct {
	DataDir string
	// Timeline is the last that the old server wrote on. Fork is the place in the WAL up to which the new primary has the same.
	Timeline uint32
	Fork     uint64
	// Folder is what Run makes.
	Folder string
	// Connect reaches a database of the old server as a superuser. Only Run needs it. The server must be through
	// its crash recovery and keep its WAL, and nothing else may write to it or vacuum it.
	Connect func(ctx context.Context, database string) (*pgconn.PgConn, error)
	// Source reaches a database of the new primary, where "" is any. It needs no grant, and may fail or be nil.
	Source func(ctx context.Context, database string) (*pgconn.PgConn, error)
	// Progress may be nil.
	Progress func(string)
}

func (j Job) tell(doing string) {
	if j.Progress != nil {
		j.Progress(doing)
	}
}

// Summary holds no value of any row.
type Summary struct {
	wire.Rescue
	// Bytes is roughly the room that the folder takes.
	Bytes int64 `json:"bytes"`
	// Reasons say why it is incomplete.
	Reasons []string `json:"reasons,omitempty"`
}

// Empty reports whether it is certain that nothing was lost.
func (s Summary) Empty() bool { return s.Transactions == 0 && s.Rows == 0 && !s.Incomplete }

func (s Summary) String() string {
	if s.Empty() {
		return "no write was lost"
	}
	text := fmt.Sprintf("%s, with %s inserted or updated and %d deleted",
		count(s.Transactions, "lost transaction", "lost transactions"), count(s.Rows, "row", "rows"), s.Deletes)
	if s.Incomplete {
		text += "; not all of what was lost can be saved as rows"
	}
	return text
}

func count(n int64, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}

// findings are the sentences of a report. Each reason makes the rescue incomplete, and a note does not.
type findings struct{ reasons, notes []string }

func (f *findings) lack(format string, args ...any) {
	f.reasons = append(f.reasons, fmt.Sprintf(format, args...))
}

func (f *findings) note(format string, args ...any) {
	f.notes = append(f.notes, fmt.Sprintf(format, args...))
}

// Survey reads the WAL and changes nothing. It cannot tell a table from the store of its long values, so it may count too many rows.
func Survey(ctx context.Context, job Job) (Summary, error) {
	l, t, err := survey(ctx, job)
	if err != nil {
		return Summary{}, err
	}
	return l.estimate(t), nil
}

func survey(ctx context.Context, job Job) (*loss, *tally, error) {
	job.tell("reading the WAL since " + wal.LSN(job.Fork).String())
	l, err := findLoss(ctx, job)
	if err != nil {
		return nil, nil, fmt.Errorf("cannot read the old primary's WAL: %w", err)
	}
	t, err := l.tally(ctx, func(w *work, _ *wal.Record, c wal.Change) (bool, error) {
		w.apply(c, false)
		return true, nil
	})
	if err != nil {
		return nil, nil, fmt.Errorf("cannot read the old primary's WAL: %w", err)
	}
	if t.foreign > 0 {
		l.lack("an extension wrote %s in a format of its own", count(t.foreign, "WAL record", "WAL records"))
	}
	return l, t, nil
}

// summary lacks the counts of rows.
func (l *loss) summary(t *tally) Summary {
	s := Summary{Reasons: l.reasons}
	s.Transactions, s.First, s.Last, s.Incomplete = t.transactions, t.first, t.last, len(l.reasons) > 0
	if !s.Empty() {
		// The WAL is kept, and a row's text is seldom twice its record.
		kept := wal.LSN(len(l.log.Files(l.span.From, l.span.To))) * l.log.SegmentSize
		s.Bytes = int64(kept + 2*min(kept, l.span.To-l.span.From))
	}
	return s
}

func (l *loss) estimate(t *tally) Summary {
	s := l.summary(t)
	for file, w := range t.files {
		if file.Number >= firstUserNumber {
			s.Rows, s.Deletes = s.Rows+w.live.size(), s.Deletes+w.deleted
		}
	}
	return s
}
