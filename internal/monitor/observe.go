package monitor

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
)

// observation is a round before the sites have been given their roles, which may change while it runs.
type observation struct {
	start, end time.Time
	sites      map[string]*decide.Site
	canaries   []decide.Probe
}

// observe runs every probe and samples both databases, all at once and under one deadline.
func (m *Monitor) observe(ctx context.Context, estate *Estate) observation {
	seen := observation{start: time.Now(), sites: map[string]*decide.Site{}}
	ctx, cancel := context.WithTimeout(ctx, estate.Rule.Timeout)
	defer cancel()
	var wg sync.WaitGroup
	check := func(probes []Probe) []decide.Probe {
		results := make([]decide.Probe, len(probes))
		for i, p := range probes {
			wg.Go(func() {
				r := p.Check(ctx)
				results[i] = decide.Probe{
					Name: p.Name, ID: p.ID, Trigger: p.Trigger, Health: decide.Health(r.State), Cause: m.clean(r.Cause),
					Answered: r.Answered, Latency: r.Latency, CertExpiry: r.CertExpiry,
				}
			})
		}
		return results
	}
	for name, site := range estate.Sites {
		result := &decide.Site{Name: name, Probes: check(site.Probes)}
		seen.sites[name] = result
		if site.Database != nil {
			wg.Go(func() {
				result.Database = site.Database.Sample(ctx)
				result.Database.Error = m.clean(result.Database.Error)
			})
		}
	}
	seen.canaries = check(estate.Canaries)
	wg.Wait()
	seen.end = time.Now()
	return seen
}

// round gives the sites their roles as they stand now.
func (m *Monitor) round(seen observation) decide.Round {
	m.guessActive(seen)
	active := m.active()
	return decide.Round{
		Start: seen.start, End: seen.end, Active: *seen.sites[active], Standby: *seen.sites[m.estate.other(active)],
		Canaries: seen.canaries, Latched: m.latch != nil && !m.deciding(), PausedUntil: m.pause.Until, PowerFence: m.powerFence(),
		Left: m.run != nil && m.run.Moved(),
	}
}

// powerFence reports whether the old site will be stopped before anything is promoted.
func (m *Monitor) powerFence() bool {
	if m.run == nil || m.run.Moved() {
		return slices.ContainsFunc(m.estate.Plan, func(s actions.Stage) bool { return s.Step.Traits().Role == actions.Fence })
	}
	fences := slices.DeleteFunc(slices.Clone(m.run.Steps), func(s actions.StepRecord) bool { return s.Role != actions.Fence })
	// A fence that failed counts again once the run has ended, because resuming retries it.
	return len(fences) > 0 && !slices.ContainsFunc(fences, func(s actions.StepRecord) bool {
		return s.Status == actions.Skipped || (s.Status == actions.Failed && m.executing)
	})
}

// view is a judged round.
type view struct {
	round decide.Round
	// own is the rule's verdict, and verdict the same with the cluster's votes, which are in ballot.
	own, verdict decide.Verdict
	ballot       *decide.Ballot
	// rule is the state after a round that was only tried.
	rule decide.State
}

// peek judges an extra round on a copy of the rule's state, so that looking cannot hurry the count.
func (m *Monitor) peek(ctx context.Context) view {
	m.mu.Lock()
	m.refresh()
	estate, v := m.estate, view{rule: m.rule}
	m.mu.Unlock()
	for looks := 1; ; looks++ {
		seen := m.observe(ctx, estate)
		m.mu.Lock()
		v.round = m.round(seen)
		m.mu.Unlock()
		v.rule, v.own = decide.Next(estate.Rule, v.rule, v.round)
		wait := v.lookAgain(estate, looks)
		if wait == 0 || ctx.Err() != nil {
			break
		}
		time.Sleep(wait)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.withVotes(v)
}

// lookAgain returns the time until another look, or zero if one would add nothing to the looks so far.
func (v view) lookAgain(estate *Estate, looks int) time.Duration {
	const moment = 50 * time.Millisecond
	primary, standby := v.round.Active.Database, v.round.Standby.Database
	switch {
	case v.own.Unsettled && looks <= estate.Rule.Failures+1:
		return min(estate.Recheck, time.Second)
	// A busy standby is always a moment behind, so a first sample may show no position that it has reached.
	case primary.Primary() && standby.Receiver.Hears() && v.own.Loss == nil && looks < 3:
		return moment
	// The second look tells a relay from the primary, and a standby that is really ahead from one that was sampled later.
	case looks == 1 && ((!primary.Alive() && standby.Receiver.Hears()) || (primary.Primary() && standby.Replica && standby.Position > primary.Position)):
		return moment
	}
	return 0
}

// fresh reports whether the round is no older than one interval, by either clock.
func (v view) fresh(interval time.Duration) bool {
	return !v.round.End.IsZero() && max(time.Since(v.round.End), time.Since(v.round.End.Round(0))) <= interval
}

// summary words a site's results for the log.
func summary(site decide.Site) string {
	var parts []string
	for _, p := range site.Probes {
		part := p.Name + " " + string(p.Health)
		if p.Cause != "" {
			part += " (" + p.Cause + ")"
		}
		parts = append(parts, part)
	}
	if role := databaseRole(site.Database); role != "" {
		parts = append(parts, "postgres "+role)
	}
	return strings.Join(parts, ", ")
}
