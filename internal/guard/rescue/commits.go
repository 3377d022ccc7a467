package rescue

import (
	"cmp"
	"context"
	"fmt"

	"failover-monitor/internal/guard/rescue/wal"
)

// loss is which transactions only the old primary committed, and where in its log their work is.
type loss struct {
	log  *wal.Log
	fork wal.LSN
	// span runs from the first place where any of them can have written.
	span wal.Span
	// mended is the end of the log's last gap, if it has any.
	mended wal.LSN
	// xids has their subtransactions too. They lie from oldest to newest, on a circle.
	xids           set[uint32]
	oldest, newest uint32
	// early is set if some may have written in WAL that is gone, as those before horizon may.
	early   bool
	horizon uint32
	findings
}

// precedes compares transactions as the server does, whose numbers wrap around.
func precedes(a, b uint32) bool { return int32(a-b) < 0 }

func findLoss(ctx context.Context, job Job) (*loss, error) {
	log, err := wal.Open(job.DataDir, job.Timeline)
	if err != nil {
		return nil, err
	}
	fork := wal.LSN(job.Fork)
	l := &loss{log: log, fork: fork, span: wal.Span{From: fork}, xids: set[uint32]{}}
	shared, err := l.readOutcomes(ctx)
	if err != nil {
		return nil, err
	}
	if l.addShared(ctx, job, shared); len(l.xids) > 0 {
		err = l.findBeginning(ctx)
	}
	return l, cmp.Or(err, ctx.Err())
}

// readOutcomes adds what committed after the fork. It returns those that were prepared before it, which the new primary has had too.
func (l *loss) readOutcomes(ctx context.Context) (shared []wal.Outcome, err error) {
	undecided := set[uint32]{}
	end, gaps, err := l.log.Read(ctx, wal.Span{From: l.fork, To: wal.End}, func(r *wal.Record) error {
		l.mark(r)
		switch r.Kind {
		case wal.KindPrepare:
			undecided.add(r.Prepared())
		case wal.KindCommit, wal.KindCommitPrepared, wal.KindAbortPrepared:
			outcome, err := r.Outcome()
			switch ours := r.Kind == wal.KindCommit || undecided.remove(outcome.XIDs[0]); {
			case r.Kind == wal.KindAbortPrepared:
			case ours:
				l.add(outcome)
			default:
				shared = append(shared, outcome)
			}
			return err
		}
		return nil
	})
	if l.span.To = end; err == nil && end == l.fork && l.log.Checkpoint < l.fork {
		// To find nothing after the fork proves nothing, unless this log leads up to it.
		if end, _, err = l.log.Read(ctx, wal.Span{From: l.log.Checkpoint, To: l.fork}, func(*wal.Record) error { return nil }); end < l.fork {
			gaps = append(gaps, wal.Span{From: end, To: l.fork})
		}
	}
	for _, gap := range gaps {
		l.lack("the WAL from %s to %s is gone or damaged, so what committed there is unknown", gap.From, gap.To)
		l.mended = gap.To
	}
	if n := undecided.size(); n > 0 {
		l.lack("%s prepared after the fork and never decided; see pg_prepared_xacts on the old server", count(n, "transaction was", "transactions were"))
	}
	return shared, err
}

// mark learns from a record which transactions had not yet begun, and reports whether that is all of the lost ones.
func (l *loss) mark(r *wal.Record) (wal.LSN, bool) {
	next, ok := r.NextXID()
	if ok && (l.horizon == 0 || precedes(next, l.horizon)) {
		l.horizon = next
	}
	return r.At, ok && !precedes(l.oldest, next)
}

// findBeginning takes the span back to before the oldest lost transaction.
func (l *loss) findBeginning(ctx context.Context) (err error) {
	found := l.horizon != 0 && !precedes(l.oldest, l.horizon)
	if !found {
		l.span.From, found, err = l.log.Back(ctx, l.fork, l.mark)
	}
	if l.early = !found || l.mended != 0; l.early {
		l.lack("a transaction may have written in WAL that is gone: every table is searched for its rows, but its deletes cannot all be counted")
	}
	l.horizon = cmp.Or(l.horizon, l.newest+1)
	return err
}

func (l *loss) add(outcome wal.Outcome) {
	for _, xid := range outcome.XIDs {
		if len(l.xids) == 0 || precedes(xid, l.oldest) {
			l.oldest = xid
		}
		if len(l.xids) == 0 || precedes(l.newest, xid) {
			l.newest = xid
		}
		l.xids.add(xid)
	}
}

// addShared adds those that the new primary is not known to have committed as well.
func (l *loss) addShared(ctx context.Context, job Job, shared []wal.Outcome) {
	if len(shared) == 0 {
		return
	}
	source := job.ask(ctx, "")
	defer source.close(ctx)
	for _, outcome := range shared {
		xid := outcome.XIDs[0]
		// The number gets its epoch from the new primary's next, which is near it.
		answer := source.rows(ctx, fmt.Sprintf(`SELECT pg_xact_status((next + ((%d - next + 2147483648) & 4294967295) - 2147483648)::text::xid8)
			FROM (SELECT pg_snapshot_xmax(pg_current_snapshot())::text::bigint) AS now (next)`, xid))
		status := ""
		// One that was prepared within a gap has a number that the new primary may have given to another.
		if len(answer) == 1 && l.mended == 0 {
			status = answer[0][0]
		}
		switch status {
		case "committed":
			continue
		case "aborted":
			l.note("Prepared transaction %d committed here, but the new primary rolled it back. Its rows are in the files.", xid)
		case "in progress":
			l.note("Prepared transaction %d committed here, and still waits in the new primary's pg_prepared_xacts. Its rows are in the files: load them or commit it there, not both.", xid)
		default:
			l.note("Prepared transaction %d committed here, and the new primary could not say whether it did there. Its rows are in the files.", xid)
		}
		l.add(outcome)
	}
}
