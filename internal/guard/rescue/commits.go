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
	// undecided were prepared after the fork, and neither committed nor rolled back.
	undecided set[uint32]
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
	l := &loss{log: log, fork: fork, span: wal.Span{From: fork}, xids: set[uint32]{}, undecided: set[uint32]{}}
	var shared []wal.Outcome // prepared before the fork, so that the new primary has had them too
	var marked bool
	mark := func(r *wal.Record) (wal.LSN, bool) {
		next, ok := r.NextXID()
		if ok && (!marked || precedes(next, l.horizon)) {
			marked, l.horizon = true, next
		}
		return r.At, ok && !precedes(l.oldest, next)
	}
	end, gaps, err := log.Read(ctx, wal.Span{From: fork, To: wal.End}, func(r *wal.Record) error {
		mark(r)
		switch r.Kind {
		case wal.KindPrepare:
			l.undecided.add(r.Prepared())
		case wal.KindCommit, wal.KindCommitPrepared, wal.KindAbortPrepared:
			outcome, err := r.Outcome()
			ours := r.Kind == wal.KindCommit || l.undecided.remove(outcome.XIDs[0])
			if r.Kind != wal.KindAbortPrepared && ours {
				l.add(outcome)
			} else if r.Kind != wal.KindAbortPrepared {
				shared = append(shared, outcome)
			}
			return err
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	l.span.To = end
	for _, gap := range gaps {
		l.lack("the WAL from %s to %s is gone or damaged, so what committed there is unknown", gap.From, gap.To)
		l.mended = gap.To
	}
	if n := l.undecided.size(); n > 0 {
		l.lack("%s prepared after the fork and never decided; see pg_prepared_xacts in the old data folder", count(n, "transaction was", "transactions were"))
	}
	l.addShared(ctx, job, shared)
	if len(l.xids) == 0 {
		return l, ctx.Err()
	}
	found := marked && !precedes(l.oldest, l.horizon)
	if !found {
		l.span.From, found, err = log.Back(ctx, fork, mark)
	}
	if l.early = !found || len(gaps) > 0; l.early {
		l.lack("a transaction may have written in WAL that is gone: every table is searched for its rows, but its deletes cannot all be counted")
	}
	if !marked {
		l.horizon = l.newest + 1
	}
	return l, cmp.Or(err, ctx.Err())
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
		if len(answer) == 1 {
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
