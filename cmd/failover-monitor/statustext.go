package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/cluster"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor"
	"failover-monitor/internal/report"
	"failover-monitor/internal/scrub"
)

// statusText has what the dashboard has, in the same order.
func statusText(s monitor.Status) string {
	var t table
	t.row(strings.ToUpper(string(s.Severity)), s.Headline)
	t.row("next", s.Next)
	t.row("runbook", s.Runbook)
	t.row("state", describeState(s))
	if a := s.Approval; a != nil {
		t.row("evidence", a.Evidence)
		t.row("data loss", a.Loss)
		for i, step := range a.Plan {
			t.row(fmt.Sprintf("step %d", i+1), step.Name+" "+step.Does)
		}
	}
	t.WriteString("\n")
	t.sites(s.Sites)
	t.row("replication", describeReplication(s.Replication, true))
	t.row("cluster", describeCluster(s.Cluster))
	t.row("breaker", describeBreaker(s.Breaker))
	t.row("pause", describePause(s))
	t.row("readiness", describeReadiness(s))
	if s.LastDrill != nil {
		t.row("drill", s.LastDrill.Summary(s.At))
	} else {
		t.row("drill", "none yet")
	}
	if !s.LastRound.IsZero() {
		t.row("daemon", fmt.Sprintf("mode %s; last round %s ago", s.Mode, report.Duration(s.At.Sub(s.LastRound))))
	} else if !s.Daemon {
		t.row("daemon", "no answer; this is from its files")
	}
	if s.Run != nil {
		t.run(*s.Run, s.At)
	}
	t.pages(s)
	return t.String()
}

func (t *table) sites(sites []monitor.SiteStatus) {
	each := func(label string, cell func(monitor.SiteStatus) string) { t.row(label, cell(sites[0]), cell(sites[1])) }
	each("site", func(site monitor.SiteStatus) string { return site.Name + ", " + describeRole(site) })
	each("traffic", func(site monitor.SiteStatus) string { return site.Traffic })
	each("database", describeDatabase)
	each("guard", func(site monitor.SiteStatus) string {
		if site.Guard == nil {
			return ""
		}
		return site.Guard.Summary
	})
	const mostProbes = 6
	names := probeNames(sites)
	for _, name := range names[:min(len(names), mostProbes)] {
		each("probe "+name, func(site monitor.SiteStatus) string { return describeProbe(site, name) })
	}
	if more := len(names) - mostProbes; more > 0 {
		t.row("", fmt.Sprintf("and %d more probes; --json lists all", more))
	}
}

// probeNames puts the trigger probes first, and then those that are not up at the active site. It has none before the first round.
func probeNames(sites []monitor.SiteStatus) (names []string) {
	for _, wanted := range []func(monitor.SiteStatus, monitor.ProbeStatus) bool{
		func(_ monitor.SiteStatus, p monitor.ProbeStatus) bool { return p.Trigger },
		func(site monitor.SiteStatus, p monitor.ProbeStatus) bool { return site.Active && p.State != decide.Up },
		func(monitor.SiteStatus, monitor.ProbeStatus) bool { return true },
	} {
		for _, site := range sites {
			for _, p := range site.Probes {
				if p.History != "" && wanted(site, p) && !slices.Contains(names, p.Name) {
					names = append(names, p.Name)
				}
			}
		}
	}
	return names
}

func describeProbe(site monitor.SiteStatus, name string) string {
	const rounds = 20
	i := slices.IndexFunc(site.Probes, func(p monitor.ProbeStatus) bool { return p.Name == name })
	if i < 0 {
		return ""
	}
	p := site.Probes[i]
	text := strings.NewReplacer("u", ".", "d", "X", "s", "x").Replace(p.History[max(0, len(p.History)-rounds):]) + " " + string(p.State)
	if p.Cause != "" && (site.Active || p.State != decide.Down) {
		text += " (" + scrub.Cut(p.Cause, 60) + ")"
	}
	return text
}

// run has a line for each step until all is done: when it began, counted from the start of the run, and how long it took.
func (t *table) run(run actions.Run, now time.Time) {
	t.row("run", fmt.Sprintf("%s, %s; see failover-monitor history last", run.ID, report.Outcome(run)))
	if run.Outcome == actions.Complete {
		return
	}
	for _, step := range run.Steps {
		when := ""
		if step.Status != actions.Pending && !step.StartedAt.IsZero() {
			when = fmt.Sprintf("at +%s for %s", report.Duration(step.StartedAt.Sub(run.StartedAt)), report.Duration(cmp.Or(step.EndedAt, now).Sub(step.StartedAt)))
		}
		t.row("", step.Name+" "+string(step.Status), when)
	}
}

func (t *table) pages(s monitor.Status) {
	const mostPages = 4
	for _, page := range s.Pages[max(0, len(s.Pages)-mostPages):] {
		t.row("open page", scrub.Cut(page.Summary, 130))
		if page.Cure != s.Next && (page.Key == string(s.Reason) || strings.Contains(page.Key, "/step/")) {
			t.row("", "-> "+page.Cure)
		}
	}
	if more := len(s.Pages) - mostPages; more > 0 {
		t.row("", fmt.Sprintf("and %d older; --json lists all", more))
	}
}

// describeState leaves out a sentence that the headline or the approval repeats.
func describeState(s monitor.Status) string {
	text := fmt.Sprintf("%s: %s (%s)", s.Name, s.State, s.Reason)
	if s.Sentence == s.Headline || s.Approval != nil {
		return text
	}
	return text + ". " + s.Sentence
}

func describeRole(site monitor.SiteStatus) string {
	if site.Active {
		return "ACTIVE"
	}
	return "standby"
}

func describeDatabase(site monitor.SiteStatus) string {
	text := cmp.Or(map[string]string{"streaming": "replica", "fenced": "fenced (no writes)"}[site.Database], site.Database)
	if site.Stray {
		text = "STRAY " + text
	}
	if site.Timeline != 0 {
		text += fmt.Sprintf(", timeline %d", site.Timeline)
	}
	return text
}

func describeReplication(r *monitor.Replication, withLag bool) string {
	if r == nil {
		return ""
	}
	text := fmt.Sprintf("%s -> %s, %s", r.From, r.To, r.State)
	if withLag && r.State == "streaming" && r.LagSeconds != nil {
		text += "; lag at most " + report.Duration(time.Duration(*r.LagSeconds*float64(time.Second)))
	}
	return text
}

func describeCluster(c *cluster.View) string {
	if c == nil {
		return ""
	}
	votes := []string{fmt.Sprintf("leader %s; a failover needs %d votes", cmp.Or(c.Leader, "NONE"), c.Needed)}
	for _, m := range c.Members {
		if m.Differs != "" {
			votes = append(votes, fmt.Sprintf("%s has another %s", m.Name, m.Differs))
		} else if m.Voter {
			votes = append(votes, m.Name+" "+verdictOf(m))
		}
	}
	return strings.Join(votes, "; ")
}

func describeBreaker(b monitor.BreakerStatus) string {
	switch {
	case !b.Latched:
		return "clear"
	case b.Since.IsZero():
		return "LATCHED (" + b.Path + ")"
	}
	return fmt.Sprintf("LATCHED since %s (%s)", stamp(b.Since), b.Path)
}

func describePause(s monitor.Status) string {
	if s.Pause == nil {
		return ""
	}
	return fmt.Sprintf("until %s, by %s: %s", stamp(s.Pause.Until), s.Pause.By, s.Pause.Reason)
}

func describeReadiness(s monitor.Status) string {
	switch r := s.Readiness; {
	case r == nil:
		return ""
	case !r.Ready:
		return "NOT ready at " + stamp(r.At) + "; run failover-monitor check"
	case s.ReadinessStale:
		return "not checked since this began; it passed at " + stamp(r.At)
	case len(r.Unproven) > 0:
		return fmt.Sprintf("ready at %s; %d not proven, which failover-monitor check lists", stamp(r.At), len(r.Unproven))
	default:
		return "ready at " + stamp(r.At)
	}
}
