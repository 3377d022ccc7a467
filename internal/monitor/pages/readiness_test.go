package pages_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/sample"
	"failover-monitor/internal/monitor/pages"
	"failover-monitor/internal/monitor/readiness"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/seat"
	"failover-monitor/internal/monitor/snapshot"
)

// checked gives a snapshot a check that has found each "subject/cause" once more, and returns the keys that are then open.
func checked(t *testing.T, s *snapshot.Snapshot, found ...string) (keys []string) {
	s.Estate.CheckEvery, s.Readiness = time.Minute, &readiness.Readiness{}
	for _, key := range found {
		subject, cause, _ := strings.Cut(key, "/")
		s.Readiness.Findings = append(s.Readiness.Findings, readiness.Finding{Level: readiness.Fail, Subject: subject, Cause: cause, Text: "it is so"})
	}
	before := s.Unready
	s.Unready = map[string]int{}
	for _, cause := range s.Readiness.Causes() {
		s.Unready[cause.Key] = before[cause.Key] + 1
	}
	s.Pages = pages.Wanted(*s)
	expect.Equal(t, pages.Wanted(*s), s.Pages)
	for _, page := range s.Pages {
		keys = append(keys, strings.TrimPrefix(page.Key, "not_ready/"))
	}
	return keys
}

func TestEachCauseHasItsOwnPage(t *testing.T) {
	s := new(sample.Watching())
	s.Pages = []alert.Message{{Key: "not_ready"}} // As the first release left it.
	const paused = "kubernetes/paused/api"
	expect.Equal(t, checked(t, s, "vault", "paused", "replication_broken"), []string{"not_ready"})
	expect.Equal(t, checked(t, s, "vault", "paused", "replication_broken"), []string{"vault"})
	expect.Equal(t, checked(t, s, "vault", paused), []string{"vault"})
	expect.Equal(t, checked(t, s, "vault", paused), []string{"vault", paused})
	expect.Equal(t, checked(t, s, "kubernetes/unplanned"), []string{paused})
	expect.Equal(t, checked(t, s), nil)

	long := "dns/shadowed/" + strings.Repeat("x", 300)
	checked(t, s, long+"a", long+"b")
	keys := checked(t, s, long+"a", long+"b")
	expect.Equal(t, []bool{len(keys) == 2, len(keys[0]) < 120}, []bool{true, true})
}

func TestALargeEstateCausesNoStorm(t *testing.T) {
	many := func(format string, n int) (all []string) {
		for i := range n {
			all = append(all, fmt.Sprintf(format, i))
		}
		return all
	}
	twice := func(s *snapshot.Snapshot, found ...string) []string {
		checked(t, s, found...)
		return checked(t, s, found...)
	}
	s, paused := new(sample.Watching()), many("kubernetes/paused/app-%d", 400)
	expect.Equal(t, twice(s, paused...), []string{"kubernetes/paused/*"})
	expect.Has(t, s.Pages[0].Summary, "and 399 more")
	// Curing most of them pages nobody anew, and another kind of cause does.
	expect.Equal(t, twice(s, paused[0], paused[1], "kubernetes/quota"), []string{"kubernetes/paused/*", "kubernetes/quota"})
	expect.Has(t, s.Pages[0].Summary, "and 1 more")
	keys := twice(s, many("dns/kind-%d", 400)...)
	expect.Equal(t, []any{len(keys), slices.Contains(keys, "*")}, []any{21, true})
	expect.Equal(t, twice(s), nil)
}

func TestTheIncidentIsToldHowTheRunEnded(t *testing.T) {
	for phase, want := range map[record.Phase]string{
		record.Complete:   "Failover from east to west is complete. Time to recover: ",
		record.Incomplete: "Failover from east to west is incomplete (failed: promote). Time to recover: not reached",
		record.Dropped:    "Failover from east to west was dropped: east has recovered. It began because: east failed.",
	} {
		s := sample.Latched(phase)
		s.Pages, s.Executing, s.Run.Why = []alert.Message{{Key: "run/1"}}, true, "east has recovered"
		expect.Has(t, pages.Wanted(s)[0], "Key:run/1 ", want, "Edition:"+string(phase))
	}
}

func TestARouteThatIsDoneDoesNotBuryWhatTheLastCheckFound(t *testing.T) {
	const warning = "run/1/step/dns/unready/warning"
	for name, c := range map[string]struct {
		role        actions.Role
		status      actions.Status
		from, cause string
		want        bool
	}{
		"a shadowed name":         {actions.Route, actions.Done, "east", "balancer/api", true},
		"a fence that is skipped": {actions.Fence, actions.Done, "east", "verified", true},
		"a step that is not over": {actions.Route, actions.Running, "east", "balancer/api", false},
		"work that proves itself": {actions.Prepare, actions.Done, "east", "quota", false},
		"the way back":            {actions.Route, actions.Done, "west", "balancer/api", false},
		"a check that was blind":  {actions.Route, actions.Done, "east", "unplanned", false},
	} {
		s := sample.Latched(record.Complete)
		s.Run.Steps = append(s.Run.Steps, actions.StepRecord{Name: "dns", Role: c.role, Status: c.status})
		s.Readiness = &readiness.Readiness{From: c.from, Findings: []readiness.Finding{
			{Level: readiness.Fail, Subject: "dns-2", Cause: "ttl", Text: "another step's"}, {Level: readiness.Fail, Subject: "dns", Cause: c.cause, Text: "it is so"},
		}}
		open := pages.Wanted(s)
		i := slices.IndexFunc(open, func(page alert.Message) bool { return page.Key == warning })
		if expect.Equal(t, []any{name, i >= 0}, []any{name, c.want}); c.want {
			expect.Has(t, open[i].Summary, "may have had no effect", "dns: it is so")
			expect.Lacks(t, open[i].Summary, "another step's")
		}
	}
}

func TestWhichPagesAreRepeated(t *testing.T) {
	s := sample.Watching()
	repeated := func() []string {
		all := []string{"data_loss", "run/1", "run/1/step/promote/warning", "hook_failed/chat", "member/ams/leaderless"}
		return slices.DeleteFunc(all, func(key string) bool { return !pages.Repeats(s, key) })
	}
	expect.Equal(t, repeated(), []string{})
	s.Estate.RepeatEvery = time.Minute
	expect.Equal(t, repeated(), []string{"data_loss", "run/1", "member/ams/leaderless"})
	s.Seat = seat.View{Unled: "no etcd", Own: "member/ams/"}
	expect.Equal(t, repeated(), []string{"member/ams/leaderless"})
}
