// Package observe takes one round's probes and database samples, and holds a round together with its verdict.
package observe

import (
	"context"
	"strings"
	"sync"
	"time"

	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/estate"
)

// Seen is a round before the sites have been given their roles, which may change while it runs.
type Seen struct {
	Start, End time.Time
	Sites      map[string]*decide.Site
	Canaries   []decide.Probe
}

// Once runs every probe and samples both databases, all at once and under one deadline.
func Once(ctx context.Context, e *estate.Estate, clean func(string) string) Seen {
	seen := Seen{Start: time.Now(), Sites: map[string]*decide.Site{}}
	ctx, cancel := context.WithTimeout(ctx, e.Rule.Timeout)
	defer cancel()
	var wg sync.WaitGroup
	check := func(probes []estate.Probe) []decide.Probe {
		results := make([]decide.Probe, len(probes))
		for i, p := range probes {
			wg.Go(func() {
				r := p.Check(ctx)
				results[i] = decide.Probe{
					Name: p.Name, ID: p.ID, Trigger: p.Trigger, Health: decide.Health(r.State), Cause: clean(r.Cause),
					Answered: r.Answered, Latency: r.Latency, CertExpiry: r.CertExpiry,
				}
			})
		}
		return results
	}
	for name, site := range e.Sites {
		result := &decide.Site{Name: name, Probes: check(site.Probes)}
		seen.Sites[name] = result
		if site.Guard != nil {
			wg.Go(func() { result.Guard = sampleGuard(ctx, name, site.Guard, clean) })
		}
		if site.Database != nil {
			wg.Go(func() {
				db := site.Database.Sample(ctx)
				db.Error, db.Unfenceable, db.Unpromotable, db.Unwritable = clean(db.Error), clean(db.Unfenceable), clean(db.Unpromotable), clean(db.Unwritable)
				result.Database = db
			})
		}
	}
	seen.Canaries = check(e.Canaries)
	wg.Wait()
	seen.End = time.Now()
	return seen
}

// Peek judges extra rounds on a copy of the rule's state, so that looking cannot hurry the count.
// It takes as many as it needs for an answer, each from next.
func Peek(ctx context.Context, e *estate.Estate, rule decide.State, next func() decide.Round) Judged {
	j := Judged{Rule: rule}
	for looks := 1; ; looks++ {
		j = Judge(e, j.Rule, next())
		wait := j.lookAgain(e, looks)
		if wait == 0 || ctx.Err() != nil {
			return j
		}
		time.Sleep(wait)
	}
}

// lookAgain returns the time until another look, or zero if one would add nothing to the looks so far.
func (j Judged) lookAgain(e *estate.Estate, looks int) time.Duration {
	const moment = 50 * time.Millisecond
	primary, standby := j.Round.Active.Database, j.Round.Standby.Database
	switch {
	case j.Own.Unsettled && looks <= e.Rule.Failures+1:
		return min(e.Recheck, time.Second)
	// A busy standby is always a moment behind, so a first sample may show no position that it has reached.
	case primary.Primary() && standby.Receiver.Hears() && j.Own.Loss == nil && looks < 3:
		return moment
	// The second look tells a relay from the primary, and a standby that is really ahead from one that was sampled later.
	case looks == 1 && ((!primary.Alive() && standby.Receiver.Hears()) || (primary.Primary() && standby.Replica && standby.Position > primary.Position)):
		return moment
	}
	return 0
}

// Summary words a site's results on a line.
func Summary(site decide.Site) string {
	var parts []string
	for _, p := range site.Probes {
		part := p.Name + " " + string(p.Health)
		if p.Cause != "" {
			part += " (" + p.Cause + ")"
		}
		parts = append(parts, part)
	}
	if role := Role(site.Database); role != "" {
		parts = append(parts, "postgres "+role)
	}
	return strings.Join(parts, ", ")
}

// Role is a database's sample in one word, or "" if none was taken.
func Role(db decide.Database) string {
	switch {
	case db.Halted:
		return "fenced"
	case !db.Reached && db.Error == "":
		return ""
	case !db.Reached:
		return "unreachable"
	case db.Replica && db.Receiver.Hears():
		return "streaming"
	case db.Replica:
		return "replica"
	case db.Fenced:
		return "fenced"
	}
	return "primary"
}
