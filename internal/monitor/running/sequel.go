package running

import (
	"context"
	"fmt"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/monitor/orders"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/snapshot"
	"failover-monitor/internal/remote"
	"failover-monitor/internal/report"
)

const (
	// sequelPatience is how long a sequel that is refused is asked for again. A site that has just changed may need a moment.
	sequelPatience = time.Minute
	sequelEvery    = 500 * time.Millisecond
	countTimeout   = 2 * time.Second
)

// pursue sees to the latched run's sequel, if it has one.
func (d *Driver) pursue() {
	s := d.Now()
	if d.pursuing || s.Sequel(s.At) == nil {
		return
	}
	d.pursuing = d.Go(func(ctx context.Context) {
		var refused time.Time
		for d.trySequel(ctx, s.Run.ID, &refused) {
			select {
			case <-ctx.Done():
				return
			case <-time.After(sequelEvery):
			}
		}
		d.Turn(func(now snapshot.Snapshot) {
			// The next run may have ended already.
			if d.pursuing = false; now.Seat.Leads && now.Run != nil && now.Run.ID != s.Run.ID && !now.Executing {
				d.pursue()
			}
		})
	})
}

// trySequel reports whether the sequel of a run is still to come.
func (d *Driver) trySequel(ctx context.Context, id string, refused *time.Time) bool {
	s := d.Latest()
	sequel := s.Sequel(s.At)
	var why string
	switch {
	case sequel == nil || s.Run.ID != id || !s.Seat.Leads:
		return false
	case s.Pause.Stands(s.At) && s.Pause.At.After(s.Run.StartedAt) && !s.Run.Failback():
		why = "it was paused by " + s.Pause.By
	case s.At.Before(sequel.At):
		return true
	default:
		_, err := d.Do(ctx, orders.Sequel(s, *sequel))
		if refused.IsZero() {
			*refused = s.At
		}
		if err == nil || ctx.Err() != nil || time.Since(*refused) < sequelPatience {
			return err != nil
		}
		why = d.Clean(err.Error())
	}
	d.Turn(func(snapshot.Snapshot) {
		if d.Record.Amend(id, func(run *actions.Run) { record.EndErrand(run, why) }) == nil {
			d.Outbox.Post(fmt.Sprintf("The %s that was to follow run %s is called off: %s", sequel.Command, id, why))
		}
	})
	return true
}

// Count is called outside a turn. It adds what the guards have rescued to the journals of the runs that left those writes behind.
func (d *Driver) Count(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, countTimeout)
	defer cancel()
	e := d.Latest().Estate
	if !e.Guarded() {
		return
	}
	_ = remote.Each([]string{e.Primary, e.Standby}, func(_ int, site string) error {
		reply, err := e.Sites[site].Guard.Call(ctx, wire.Request{To: site})
		if found := reply.Report.Rescue; err == nil && found != nil {
			made := time.Now().Add(-wire.Duration(found.AgeSeconds))
			count := actions.Count{
				Transactions: found.Transactions, First: found.First.UTC(), Last: found.Last.UTC(), Rows: found.Rows, Deletes: found.Deletes,
				Folder: d.Clean(found.Folder), Incomplete: found.Incomplete,
			}
			d.Turn(func(s snapshot.Snapshot) { d.attach(s, site, made, count) })
		}
		return nil // One that does not answer is asked again.
	})
}

func (d *Driver) attach(s snapshot.Snapshot, site string, made time.Time, count actions.Count) {
	key := fmt.Sprint(count, s.Latch)
	if !s.Seat.Leads || s.Steering || d.counted[site] == key {
		return
	}
	run, found := d.Record.Left(site, made)
	if found && s.Executing && run.ID == s.Run.ID {
		return
	}
	// Finding nothing is no news after a drain, nor after a look from before the server was rebuilt.
	found = found && (count.Transactions > 0 || count.Incomplete || !report.Lossless(run))
	if found && (run.Counted == nil || (*run.Counted != count && count.Transactions >= run.Counted.Transactions)) {
		if d.Record.Amend(run.ID, func(run *actions.Run) { run.Counted = &count }) != nil {
			return
		}
		if run.Counted = &count; count.Transactions > 0 || count.Incomplete {
			d.Outbox.Post(fmt.Sprintf("%s (run %s). %s: %s.", report.Title(run), run.ID, report.LossLabel(run), report.Loss(run)))
		}
	}
	if d.counted == nil {
		d.counted = map[string]string{}
	}
	d.counted[site] = key
}

// closeDrill records a drill whose failback is complete, and tells the team.
func (d *Driver) closeDrill(s snapshot.Snapshot, back actions.Run) {
	if s.Drill != nil && s.Drill.Back == back.ID {
		return
	}
	out, err := d.Record.Journal(back.Errand.Drill)
	if err == nil {
		drill := report.DrillOf(out, back, s.Estate.Targets)
		if err = d.Record.SetDrill(drill); err == nil {
			d.Outbox.Post("The drill is over. " + drill.String() + ".")
		}
	}
	if err != nil {
		d.Log.Error("cannot record the drill", "error", err)
	}
}
