package pages_test

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/sample"
	"failover-monitor/internal/monitor/pages"
	"failover-monitor/internal/monitor/readiness"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/snapshot"
)

func pageOf(reason decide.Reason, change func(*snapshot.Snapshot)) alert.Message {
	s := sample.Watching()
	s.Last = sample.Look(reason, reason)
	change(&s)
	return pages.Wanted(s)[0]
}

func TestEveryReasonHasAFirstLineThatFitsAPhone(t *testing.T) {
	source, err := os.ReadFile("../../decide/verdict.go")
	expect.OK(t, err)
	reasons := regexp.MustCompile(`Reason = "(\w+)"`).FindAllStringSubmatch(string(source), -1)
	expect.Equal(t, len(reasons) > 20, true)
	for _, match := range reasons {
		reason := decide.Reason(match[1])
		if slices.Contains([]decide.Reason{decide.Healthy, decide.Counting, decide.Confirmed, decide.WouldDiscard}, reason) {
			continue
		}
		if page := pageOf(reason, func(*snapshot.Snapshot) {}); len(page.Headline) > 110 || page.News() == page.Headline {
			t.Errorf("%s: %q is too long, or asks nothing", reason, page.Headline)
		}
	}
}

func TestAnApprovalShowsWhatIsBeingDecided(t *testing.T) {
	page := pageOf(decide.AwaitingApproval, func(s *snapshot.Snapshot) { s.Last.Verdict.Loss = new(3 * time.Second) })
	expect.Equal(t, page.Headline, "east is down. Approve the failover to west.")
	expect.Has(t, page.Summary, "east has awaiting_approval", "Expected data loss: up to 3s of writes", "Plan: 1. promote (makes west take the writes).")
}

func TestWhereARunbookIs(t *testing.T) {
	for want, where := range map[string]struct {
		runbooks  *string
		dashboard string
	}{
		"/usr/share/doc/failover-monitor/runbooks/holds.md#blind": {},
		"https://m.test/runbooks/holds#blind":                     {nil, "https://m.test/"},
		"https://wiki.test/holds.md#blind":                        {new("https://wiki.test/"), "https://m.test/"},
		"":                                                        {new(""), "https://m.test/"},
	} {
		page := pageOf(decide.Blind, func(s *snapshot.Snapshot) { s.Estate.Runbooks, s.Estate.Dashboard = where.runbooks, where.dashboard })
		if expect.Equal(t, page.Runbook, want); want != "" { // Alertmanager knows an alert by this.
			expect.Equal(t, page.RunbookName(), "holds.md#blind")
		}
	}
}

func TestWhenTheTroubleOfAClosedPageIsOver(t *testing.T) {
	type state = *snapshot.Snapshot
	down := func(s state) { s.Last = sample.Look(decide.Counting) }
	finds := func(reason decide.Reason) func(state) {
		return func(s state) { s.Last.Verdict.Faults = []decide.Finding{{Reason: reason}} }
	}
	checked := func(findings ...readiness.Finding) func(state) {
		return func(s state) { s.Readiness = &readiness.Readiness{Findings: findings} }
	}
	for name, c := range map[string]struct {
		phase        record.Phase
		change       func(state)
		closed, open string
		want         alert.Fate
	}{
		"the site recovers":               {closed: "data_loss", want: alert.Over},
		"another hold":                    {change: down, closed: "still_streaming", open: "data_loss", want: alert.Replaced},
		"an approval":                     {change: down, closed: "uncorroborated", open: "awaiting_approval", want: alert.Replaced},
		"a count that begins again":       {change: down, closed: "blind", want: alert.Unsettled},
		"a run that is yet to page":       {phase: record.Preparing, closed: "awaiting_approval", want: alert.Unsettled},
		"a run":                           {phase: record.Preparing, closed: "cannot_record/held", open: "run/1", want: alert.Replaced},
		"the new site recovers":           {phase: record.Complete, closed: "latched", open: "run/1", want: alert.Over},
		"a failback's incident":           {phase: record.Complete, closed: "run/0", open: "run/1", want: alert.Replaced},
		"a step that is tried again":      {phase: record.Committed, closed: "run/1/step/promote", want: alert.Unsettled},
		"and succeeds":                    {phase: record.Complete, closed: "run/1/step/promote", want: alert.Over},
		"and another fails":               {phase: record.Incomplete, closed: "run/1/step/vault", want: alert.Replaced},
		"an abort with the site down":     {change: down, closed: "run/1", want: alert.Unsettled},
		"an abort that leaves a fence":    {change: finds(decide.CannotWrite), closed: "run/1", want: alert.Unsettled},
		"a reset with two writable":       {change: finds(decide.TwoWritable), closed: "run/1", want: alert.Unsettled},
		"a reset":                         {closed: "run/1", want: alert.Over},
		"lag that becomes a break":        {change: finds(decide.ReplicationBroken), closed: "replication_lagging", want: alert.Unsettled},
		"and is paged as one":             {closed: "replication_lagging", open: "replication_broken", want: alert.Replaced},
		"an unrelated fault":              {change: finds(decide.Flapping), closed: "replication_lagging", open: "flapping", want: alert.Over},
		"a fault that an outage hides":    {change: down, closed: "cannot_write", want: alert.Unsettled},
		"a fault that a run hides":        {phase: record.Stopped, closed: "replication_broken", want: alert.Replaced},
		"a fault of the site that's left": {phase: record.Complete, change: func(s state) { s.Run.StartedAt = s.At }, closed: "probe_down", want: alert.Replaced},
		"a stray that is fenced":          {phase: record.Complete, closed: "two_writable", open: "run/1", want: alert.Over},
		"a cause that is cured":           {change: checked(readiness.Finding{Level: readiness.Fail, Subject: "dns"}), closed: "not_ready/vault", want: alert.Over},
		"a cause that a move hides":       {phase: record.Complete, change: checked(), closed: "not_ready/vault", want: alert.Replaced},
		"a step that can be planned now":  {change: checked(readiness.Finding{Level: readiness.Fail, Subject: "dns"}), closed: "not_ready/dns/unplanned", want: alert.Replaced},
		"the monitor's own trouble":       {change: down, closed: "reload_rejected", want: alert.Over},
		"a member's page":                 {change: func(s state) { down(s); s.Seat.Own = "member/ams/" }, closed: "member/ams/no_quorum", open: "data_loss", want: alert.Replaced},
	} {
		t.Run(name, func(t *testing.T) {
			s := sample.Watching()
			if c.phase != "" {
				s = sample.Latched(c.phase)
			}
			if c.change != nil {
				c.change(&s)
			}
			var open []alert.Message
			for key := range strings.FieldsSeq(c.open) {
				open = append(open, alert.Message{Key: key})
			}
			expect.Equal(t, pages.Fates(s, open)(alert.Message{Key: c.closed}), c.want)
		})
	}
}

func TestAnIncidentSaysWhatIsWanted(t *testing.T) {
	s := sample.Latched(record.Complete)
	expect.Equal(t, pages.Wanted(s)[0].Headline, "Failover from east to west is complete. Check the service, and fail back when east is repaired.")
	s.Run.Kind, s.Run.Errand, s.Run.EndedAt = actions.Switchover, &actions.Errand{Stay: time.Hour}, s.At
	expect.Equal(t, pages.Wanted(s)[0].Headline, "Drill from east to west is complete. Nothing is needed now.")
}
