package rejoin

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"failover-monitor/breaker"
	"failover-monitor/internal/guard/rescue"
	"failover-monitor/internal/guard/rescue/wal"
)

// method is how the data is made fit to follow the source.
type method int

const (
	leave method = iota
	follow
	rewind
	backup
)

// plan is what has been found, and what is to be done about it.
type plan struct {
	// local is nil if there is no data, or none that is whole. unfinished is the journal of a rejoin that has left it so.
	local      *local
	unfinished *journal
	// fork is wal.End if the two have one history. end is that of the local WAL, unless it has diverged.
	fork, end lsn
	// diverged is true if the server has a change that the source lacks. idled is true if it has WAL past the fork with no change in it.
	diverged, idled bool
	// tangled is true if the two differ before the fork that their histories show, so that the real one is unknown.
	tangled bool
	// loss is an estimate unless rescued is true.
	loss    rescue.Summary
	rescued bool

	method method
	// why says what rules a quicker method out.
	why    string
	layout layout
	// slots are the server's own.
	slots []string
}

// plan changes nothing.
func (r *run) plan(ctx context.Context, unfinished *journal) (p *plan, err error) {
	p = &plan{unfinished: unfinished, method: backup, why: "there is no data here"}
	cluster, dir := "", r.DataDir
	if unfinished != nil {
		cluster, dir, p.why = unfinished.Cluster, r.old(), "pg_rewind broke off, which can leave the data in any state"
	} else if p.local, err = r.readLocal(); err != nil {
		return nil, err
	} else if p.local != nil {
		cluster, p.slots = p.local.cluster, names(filepath.Join(dir, "pg_replslot"))
	}
	if err := r.source.canReplace(cluster); err != nil {
		return nil, err
	}
	// Read after the local one, so that a replica is not taken to be ahead.
	position, err := value[string](ctx, r.source, "SELECT pg_current_wal_flush_lsn()::text")
	if r.source.position = parseLSN(position); err != nil {
		return nil, err
	}
	if unfinished != nil && r.DryRun && (unfinished.intact() || unfinished.Stage == retiring || unfinished.Stage == placing) {
		return &plan{unfinished: unfinished}, nil
	}
	if p.local != nil {
		if streams, err := r.streamsAlready(ctx, p.local); (streams && !r.Copy) || err != nil {
			return &plan{}, err
		}
		if err := r.refuse(p.local); err != nil {
			return nil, err
		}
		if err := r.compare(ctx, p); err != nil {
			return nil, err
		}
	}
	if p.layout, err = r.readLayout(ctx, dir, p); err != nil {
		return nil, err
	}
	if p.local != nil {
		if p.method, p.why, err = r.choose(ctx, p); err != nil {
			return nil, err
		}
	}
	if p.method == backup {
		if err := r.tools.lack("pg_basebackup"); err != nil {
			return nil, err
		}
	}
	if !writable(r.DataDir) {
		return nil, fmt.Errorf("cannot write %s; create the data folder for the server's owner, and run as that user or as root", nearest(r.DataDir))
	}
	return p, r.roomFor(r.needs(p))
}

// superseded reports whether the source is known to be the newer of the two.
func (r *run) superseded(l *local) bool {
	if l.replica && slices.Equal(l.history, r.source.history) {
		return l.reached <= r.source.position
	}
	return r.source.history.timeline() > l.history.timeline()
}

// refuse fails if this server may be the one that is in production.
func (r *run) refuse(l *local) error {
	view, _ := r.server.Look()
	writing := view.Running && view.Primary
	switch superseded := r.superseded(l); {
	case !superseded && (!r.Force || writing):
		return fmt.Errorf("the source, %s, has not replaced this server: it is on timeline %d at %s, and this one on timeline %d at %s or later. "+
			"So this is the wrong host, or the source is stale. If this really is the server to give up, stop it, and add --force",
			r.source, r.source.history.timeline(), r.source.position, l.history.timeline(), l.reached)
	case writing && r.Leased:
		return errors.New("this server is a primary and its site has the lease, so the monitor takes it for production; " +
			"see runbooks/two-writable-databases.md, and if it is the one to give up, stop it first")
	}
	return nil
}

var errDiverged = errors.New("diverged")

// compare finds the fork, and what this server has after it.
func (r *run) compare(ctx context.Context, p *plan) error {
	l, shared := p.local, p.local.history.fork(r.source.history)
	p.fork = shared.ends
	log, err := wal.Open(r.DataDir, l.history.timeline())
	if err != nil {
		return fmt.Errorf("%w; if the data is damaged, move it away", err)
	}
	switch {
	case p.fork == wal.End && (!l.replica || l.reached > r.source.position):
		p.tangled = true
	case l.reached > p.fork || shared.timeline != l.history.timeline():
		p.diverged = true
	default:
		const runningTransactions = wal.Kind(0x0810) // An idle primary logs these. They change no page.
		from := l.begins
		if !l.replica {
			from = p.fork
		}
		p.end, _, err = log.Read(ctx, wal.Span{From: from, To: wal.End}, func(record *wal.Record) error {
			if p.idled = record.End > p.fork; p.idled && record.Kind != runningTransactions {
				return errDiverged
			}
			return nil
		})
		if p.diverged = errors.Is(err, errDiverged); err != nil && !p.diverged {
			return err
		}
	}
	if !p.tangled && (p.diverged || !l.replica) {
		if p.tangled, err = r.differsBefore(ctx, p); err != nil {
			return err
		}
	}
	p.diverged = p.diverged || p.tangled
	return r.survey(ctx, p)
}

// differsBefore compares the last page before the fork, if both still have it. It is the same unless one server was restored
// from an older copy, or was made a primary without a promotion, or both were promoted from one place.
func (r *run) differsBefore(ctx context.Context, p *plan) (bool, error) {
	const page = 8192
	segment := r.source.segmentSize()
	if p.fork == 0 {
		return true, nil
	}
	from := (p.fork - 1) / page * page
	theirs, err := r.source.walFile(ctx, r.source.history.segment(from, segment), from%segment, p.fork-from)
	file, missing := os.Open(filepath.Join(r.DataDir, walFolder, p.local.history.segment(from, segment)))
	if missing != nil || theirs == nil {
		return false, err
	}
	defer file.Close()
	ours := make([]byte, len(theirs))
	_, err = file.ReadAt(ours, int64(from%segment))
	return !bytes.Equal(ours, theirs), err
}

// survey estimates the loss, or finds that it has been saved already.
func (r *run) survey(ctx context.Context, p *plan) (err error) {
	last, _ := breaker.Load[Rescued](r.documents(), RescueDocument)
	switch {
	case p.tangled:
		p.loss.Incomplete, p.loss.Reasons = true, []string{"the two servers did not part by a promotion, so it is unknown where they did"}
	case (p.local.clean || p.local.replica) && last.Of == p.snapshot(p.local) && (last.Folder == "" || exists(last.Folder)):
		p.loss, p.rescued = last.Summary, true
	case p.diverged:
		p.loss, err = rescue.Survey(ctx, r.rescueJob(p, r.DataDir))
	}
	return err
}

func (p *plan) snapshot(l *local) snapshot { return snapshot{l.cluster, p.fork, l.checkpoint} }

// choose picks the quickest method that is sound.
func (r *run) choose(ctx context.Context, p *plan) (method, string, error) {
	l, needed := p.local, p.fork
	if !p.diverged {
		needed = min(p.fork, p.end)
	}
	switch {
	case r.Copy || !r.superseded(l):
		return backup, "that was asked for", nil
	case p.loss.Incomplete:
		return backup, "not all that was lost can be saved as rows", nil
	}
	if has, err := r.hasWAL(ctx, needed); !has || err != nil {
		return backup, fmt.Sprintf("the source no longer has its WAL from %s on", needed), err
	}
	for _, name := range names(filepath.Join(r.DataDir, walFolder)) {
		// A replica makes for the newest timeline that it knows of.
		if strings.HasSuffix(name, ".history") && name > historyFile(r.source.history.timeline()) {
			return backup, "this server knows of a timeline that the source does not", nil
		}
	}
	// Idle records are stepped over by giving the server the next timeline's file to read in place of its own.
	next := len(r.source.history) == len(l.history)+1 && r.source.history.timeline() == l.history.timeline()+1
	switch {
	case !p.diverged && (!p.idled || next):
		return follow, "", nil
	case !l.rewindable:
		return backup, "pg_rewind needs wal_log_hints or checksums, and this server has had neither", nil
	case r.source.settings["full_page_writes"] != "on":
		return backup, "pg_rewind needs full_page_writes at the source", nil
	case !r.tools.has("pg_rewind"):
		return backup, "pg_rewind is not installed", nil
	case p.layout.foreign != "":
		return backup, "pg_rewind would remove " + p.layout.foreign, nil
	}
	return rewind, "", nil
}

func (r *run) describe(p *plan) {
	if p.method == leave && p.unfinished != nil {
		r.say("A rejoin is unfinished, and would be carried on with.")
		return
	} else if p.method == leave {
		r.say("This server streams from %s already, and is left alone.", r.source)
		return
	}
	r.say("The server in %s is to be a replica of %s, which is the primary on timeline %d.", r.DataDir, r.source, r.source.history.timeline())
	if r.running() {
		r.say("It is running, and is stopped first.")
	}
	if p.local != nil {
		r.describeLoss(p)
	}
	switch copied := size(p.copies(p.method)); {
	case p.method == follow:
		r.say("Method: nothing needs to be copied.")
	case p.method == rewind:
		if r.say("Method: pg_rewind, which copies about %s.", copied); !p.loss.Empty() && !p.rescued {
			r.say("If the rescue finds what it cannot save as rows, such as a change to the schema: a base backup of about %s, with the old data kept.", size(p.copies(backup)))
		}
	case p.local == nil:
		r.say("Method: a base backup of about %s, because %s.", copied, p.why)
	default:
		r.say("Method: a base backup of about %s, because %s. The old data is kept.", copied, p.why)
	}
}

func (r *run) describeLoss(p *plan) {
	switch {
	case p.loss.Empty():
		r.say("Rescue: it has no write that the source lacks.")
	case p.rescued:
		r.say("Rescue: done already, with %s.", p.loss)
	case p.tangled:
		r.say("Rescue: not possible, because %s.", p.loss.Reasons[0])
	default:
		r.say("Rescue: since the fork at %s it has about %s.", p.fork, p.loss)
	}
}
