package rejoin

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"failover-monitor/breaker"
	"failover-monitor/internal/guard/postmaster"
	"failover-monitor/internal/guard/rescue"
)

// Rescue saves the lost writes of a server that is stopped, and leaves it as it was but for its crash recovery.
func Rescue(ctx context.Context, job Job) error {
	r, err := begin(job)
	if err != nil {
		return err
	}
	defer r.end()
	if r.running() && !r.DryRun {
		return fmt.Errorf("the server in %s is running; stop it, and whatever would start it again, or give a copy of it with --data-dir. "+
			"Use pg_ctl stop -m immediate, since any other shutdown may recycle the WAL that has the lost writes", r.DataDir)
	}
	if unfinished, err := r.settle(); err != nil {
		return err
	} else if unfinished != nil {
		return errors.New("a rejoin is unfinished here; carry on with: failover-guard rejoin")
	}
	if err := r.connect(ctx); err != nil {
		return err
	}
	p := &plan{}
	if p.local, err = r.readLocal(); err == nil && p.local == nil {
		err = fmt.Errorf("%s holds no PostgreSQL cluster; correct data_dir", r.DataDir)
	}
	if err == nil {
		err = errors.Join(r.standsAlone(), r.source.canReplace(p.local.cluster))
	}
	if err == nil {
		err = r.compare(ctx, p)
	}
	if err == nil {
		err = r.roomFor(r.rescueNeeds(p))
	}
	if err != nil {
		return err
	}
	if p.tangled {
		return fmt.Errorf("no rescue is possible, because %s; compare the two by hand", p.loss.Reasons[0])
	}
	if r.describeLoss(p); r.DryRun {
		return nil
	}
	if p.loss.Empty() || p.rescued {
		return r.rescue(ctx, p)
	}
	if err = r.setAside(newJournal(p.local.cluster)); err == nil {
		err = r.rescue(ctx, p)
	}
	return errors.Join(err, r.putBack())
}

// standsAlone fails for a copy whose recovery would write to the original.
func (r *run) standsAlone() error {
	if r.Original == "" || r.server.Is(r.Original) {
		return nil
	}
	places, err := placesOf(r.DataDir)
	for _, at := range places {
		if postmaster.At(at.Dir).Is(filepath.Join(r.Original, at.Link)) {
			return fmt.Errorf("the copy shares its %s with %s; copy with cp -aL, which follows links", at.Link, r.Original)
		}
	}
	return err
}

func (r *run) rescueJob(p *plan, dir string) rescue.Job {
	return rescue.Job{DataDir: dir, Timeline: p.local.history.timeline(), Fork: uint64(p.fork), Source: r.source.open, Progress: r.Progress}
}

// rescue saves the loss from the data that has been set aside, and records that. pg_rewind needs the recovery even if there is no loss.
func (r *run) rescue(ctx context.Context, p *plan) error {
	if p.local.replica && !p.diverged && p.method != rewind {
		return nil
	}
	record := Rescued{At: time.Now().UTC()}
	if p.rescued {
		record, _ = breaker.Load[Rescued](r.documents(), RescueDocument)
	}
	saving := !p.loss.Empty() && !p.rescued && !p.tangled
	if saving || (p.method == rewind && (!p.local.clean || p.local.replica)) {
		err := r.withPrivateServer(ctx, p.local, func(socket string) error {
			if !saving {
				return nil
			}
			return r.save(ctx, p, socket, "rescue-"+record.At.Format(stampLayout))
		})
		if err != nil {
			return fmt.Errorf("the rescue failed: %w", err)
		}
		if l, _ := readLocal(r.old()); l != nil {
			record.Of = p.snapshot(l)
		}
	}
	r.tellRescue(p)
	defer r.step()
	record.Summary = p.loss
	return breaker.Save(r.documents(), RescueDocument, record)
}

func (r *run) save(ctx context.Context, p *plan, socket, name string) error {
	// The roles are the source's too, and need not include one called postgres.
	roles, err := ask(ctx, r.source, pgx.RowTo[string], "SELECT rolname::text FROM pg_roles WHERE rolsuper AND rolcanlogin ORDER BY oid")
	if err != nil {
		return err
	}
	job := r.rescueJob(p, r.old())
	job.Folder = unused(filepath.Join(r.StateDir, name))
	job.Connect = func(ctx context.Context, database string) (*pgconn.PgConn, error) {
		return login(ctx, socket, database, append(roles, "postgres"))
	}
	p.loss, err = rescue.Run(ctx, job)
	return err
}

func (r *run) tellRescue(p *plan) {
	if p.loss.Folder != "" {
		r.say("Saved in %s: %s.", p.loss.Folder, p.loss)
	}
	if p.loss.Incomplete {
		r.say("The rescue is INCOMPLETE: %s.", strings.Join(p.loss.Reasons[:min(3, len(p.loss.Reasons))], "; "))
	}
}

// unused adds to a path until nothing is there, and clears what a rescue that was killed has left beside it.
func unused(path string) string {
	for _, name := range names(filepath.Dir(path)) {
		if strings.HasPrefix(name, "rescue-") && strings.HasSuffix(name, ".partial") {
			_ = os.RemoveAll(filepath.Join(filepath.Dir(path), name))
		}
	}
	for exists(path) {
		path += "+"
	}
	return path
}
