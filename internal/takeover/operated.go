package takeover

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/pg"
)

// Operator is a Promoter for servers that obey a Kubernetes operator and no SQL of ours. Its fence shuts them down.
// Its Promote only gives the order, and is handed no session, since the servers may restart to carry that out.
type Operator interface {
	Status(ctx context.Context, site string) (Status, error)
	// Stop orders every server of a site shut down and stores halt with that, unless Status has a Halt already.
	// Start takes that back, and reports whether there was anything to take back.
	Stop(ctx context.Context, site string, halt Halt) error
	Start(ctx context.Context, site string) (bool, error)
	// Try fails unless the site would take the order of Promote now.
	Try(ctx context.Context, site string) error
	// HandOver comes before Promote if To's WAL ends with From's shutdown checkpoint, which begins at the given position.
	// Where the operator can, it makes From a replica, and then promotes To itself. Its error is never Declined.
	HandOver(ctx context.Context, move actions.Move, shutdown uint64) error
}

// Status is an operator's account of a site.
type Status struct {
	// Server is the cluster_name of its servers, and Phase the operator's own word for how they are.
	Server, Phase string
	// Idle says why no order would be carried out, Unstoppable why no fence would, and Inexact why the leader's shutdown
	// would not be the end of the site's writes. Each may be empty.
	Idle, Unstoppable, Inexact string
	// Halt is our fence, if it stands. Down adds that every server is reported stopped, and Sealed that none can be promoted meanwhile.
	Halt         *Halt
	Down, Sealed bool
}

// Halt is what was known of a primary when it was ordered to stop. Cluster is empty if its shutdown will prove nothing.
type Halt struct {
	At       time.Time `json:"at"`
	Cluster  string    `json:"cluster,omitempty"`
	Position uint64    `json:"position,omitempty"`
}

// stopTime is how long an operator gets to stop a site, before the site counts as one that cannot be fenced.
const stopTime = 2 * time.Minute

// operated is a site's server and its operator's account of it, read together.
type operated struct {
	reading
	status Status
	// silent is why there is no status.
	silent error
}

func (s *Site) readOperated(ctx context.Context) (o operated) {
	limit := glanceTimeout
	if deadline, ok := ctx.Deadline(); ok {
		limit = time.Until(deadline) * 3 / 4 // A cluster that does not answer must not make the round late.
	}
	asking, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	var wg sync.WaitGroup
	wg.Go(func() { o.status, o.silent = s.operator.Status(asking, s.name) })
	o.session, o.state, o.err = s.server.Read(ctx)
	wg.Wait()
	if s.obeys.Store(o.silent == nil); o.err != nil {
		o.err = o.halted()
		return o
	}

	trouble := o.status.Idle
	switch {
	case o.silent != nil:
		trouble = o.silent.Error()
	case o.state.Name != o.status.Server:
		trouble = fmt.Sprintf("its cluster_name is %q and not %q, so the postgres URL and the step's clusters name different databases", o.state.Name, o.status.Server)
	}
	o.state = o.state.Delegated()
	o.state.Unpromotable = cmp.Or(o.state.Unpromotable, trouble)
	o.state.Unfenceable = cmp.Or(trouble, o.state.Unfenceable, o.status.Unstoppable)
	if halt := o.status.Halt; halt != nil && time.Since(halt.At) > stopTime {
		o.state.Unfenceable = cmp.Or(o.state.Unfenceable, fmt.Sprintf("its operator was told to stop it at %s, and has not", halt.At.UTC().Format(time.RFC3339)))
	}
	return o
}

// haltedError is why a server behind an operator's fence cannot be read. It has the sample.
type haltedError struct{ decide.Database }

func (e haltedError) Error() string { return e.Database.Error }

// halted returns the error of a server that was not reached, which is a haltedError if our fence is the cause.
func (o operated) halted() error {
	db, halt := pg.Unreached(o.err), o.status.Halt
	if halt == nil || (db.Answered && !db.Closed) {
		return o.err
	}
	db.Marked, db.Fenced, db.Unwritable = true, o.status.Down, "it is fenced"
	// A stop that is never confirmed leaves a primary like any other that does not answer.
	if db.Halted = o.status.Down || time.Since(halt.At) <= stopTime; db.Halted {
		db.Error, db.Cluster, db.Position = "its operator has stopped it for our fence", halt.Cluster, halt.Position
	}
	return haltedError{db}
}

// order has the operator promote the site, and waits for a turn through whatever restarts that takes.
func (s step) order(ctx context.Context, move actions.Move, target *pg.Session) error {
	from, to, drained := s.sites[move.From], s.sites[move.To], move.Order != nil && move.Order.Drained
	if drained && fenced(move) {
		state, err := target.State(ctx)
		if err == nil && state.Final {
			err = to.operator.HandOver(ctx, move, state.Shutdown)
		}
		if err != nil {
			return err
		}
	}
	if err := s.promoter.Promote(ctx, move.To, nil); err != nil {
		return err
	}
	if !drained && !move.Run.Fenced() && from.obeys.Load() {
		from.keepDown(ctx, move.Note)
	}
	ctx, cancel := context.WithTimeout(ctx, catchUpTurn)
	defer cancel()
	for {
		session, err := to.server.Open(ctx)
		if err == nil {
			err = session.AwaitPrimary(ctx)
			session.Close()
		}
		if err == nil {
			return nil
		}
		if !sleep(ctx, watchEvery/5) {
			break
		}
	}
	asking, done := context.WithTimeout(context.WithoutCancel(ctx), glanceTimeout)
	defer done()
	status, _ := to.operator.Status(asking, move.To)
	return fmt.Errorf("the operator at %s has the order, and has not carried it out; it says %q", move.To, cmp.Or(status.Idle, status.Phase, "nothing"))
}

// keepDown fences a site whose primary is lost and whose cluster answers. Its operator would soon start or promote another.
func (s *Site) keepDown(ctx context.Context, note func(...actions.Note)) {
	ctx, cancel := context.WithTimeout(ctx, glanceTimeout)
	defer cancel()
	if err := s.operator.Stop(ctx, s.name, Halt{At: time.Now()}); err != nil {
		note(actions.Note{Warning: true, Text: fmt.Sprintf("the operator at %s may bring a primary back, and could not be told not to: %s", s.name, err)})
	} else {
		note(actions.Note{Text: "told the operator at " + s.name + " to keep its servers stopped"})
	}
}

// surveyOperated says, in a check or ahead of a switchover, if an operator's fence could not be shown to lose nothing.
func (s step) surveyOperated(ctx context.Context, move actions.Move, standby pg.State, plan *actions.Plan) {
	if !move.Survey && move.Run.Kind != actions.Switchover {
		return
	}
	asking, cancel := context.WithTimeout(ctx, 2*glanceTimeout)
	defer cancel()
	status, _ := s.sites[move.From].operator.Status(asking, move.From) // Inspect reports the error.
	if why := cmp.Or(standby.Unprovable(), status.Inexact); why != "" && standby.Replica {
		plan.Findings = append(plan.Findings, actions.Finding{
			Warning: move.Run.Kind != actions.Switchover, Cause: "not-lossless/" + move.From,
			Text: fmt.Sprintf("no move from %s can be shown to lose nothing: %s", move.From, why), Cure: "A switchover is refused until that is changed. A failover is not.",
		})
	}
}
