package monitor

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"failover-monitor/actions"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/report"
)

// The keys of pages that are not the rule's. The rule's pages have their reason as key.
const (
	storageKey     = "cannot_record"
	unexplainedKey = "latch_unexplained"
	pauseKey       = "pause_unreadable"
	reloadKey      = "reload_rejected"
	notReadyKey    = "not_ready"
	channelPrefix  = "undelivered/"
	runPrefix      = "run/"
	// StartKey is the page of a daemon that cannot get as far as running a Monitor.
	StartKey = "cannot_start"
)

// page brings the open pages into line with the state. They follow from it, so that a crash can neither lose one nor leave one open.
func (m *Monitor) page() {
	// A run upsets the very things that the rule watches. Its gate pages if it has to wait.
	if verdict := m.last.verdict; m.last.round.Start.After(m.settled) {
		switch {
		case !m.executing:
			m.pageVerdict(verdict)
		case m.run.Moved():
			verdict.Raise = slices.DeleteFunc(slices.Clone(verdict.Raise), func(f decide.Finding) bool { return f.Reason != decide.TwoWritable })
			m.pageVerdict(verdict)
		default:
			m.pageVerdict(decide.Verdict{Clear: verdict.Clear})
		}
	}
	m.pageRun()
	m.pageStorage()
	m.pageWhen(m.unexplained != "", alert.Message{
		Key: unexplainedKey, Urgent: m.latch != nil && m.latch.Run != "",
		Summary: fmt.Sprintf("The breaker is latched and %s. Nothing will be changed automatically.", m.unexplained),
		Cure:    "Look at both sites. Finish any failover with failover-monitor failover --force, or re-arm with failover-monitor reset.",
	}, "breaker-reset.md")
	m.pageWhen(m.pauseErr != "", alert.Message{
		Key: pauseKey, Summary: "The monitor stays paused, because it cannot read its pause: " + m.pauseErr,
		Cure: `Lift it with failover-monitor unpause --reason "...", and pause again if need be.`,
	}, "holds.md#paused")
	for channel, failure := range m.outbox.Failing() {
		m.pageWhen(failure != "", alert.Message{
			Key: channelPrefix + channel, Summary: fmt.Sprintf("%s is not taking messages: %s", channel, failure),
			Cure: "Check its key or URL, then reload.",
		}, "faults.md#undelivered")
	}
	m.pageCluster()
}

func (m *Monitor) raise(page alert.Message, runbook string) {
	first, size := utf8.DecodeRuneInString(page.Summary)
	if !m.estate.has(strings.FieldsFunc(page.Summary, func(r rune) bool { return r == ':' || r == ' ' })[0]) {
		page.Summary = string(unicode.ToUpper(first)) + page.Summary[size:]
	}
	page.Runbook = m.estate.Runbook(runbook)
	if page.Key = m.scoped(page.Key); page.Key != "" {
		m.outbox.Raise(page)
	}
}

func (m *Monitor) resolve(key string) { m.outbox.Resolve(m.scoped(key)) }

func (m *Monitor) pageWhen(wanted bool, page alert.Message, runbook string) {
	if wanted {
		m.raise(page, runbook)
	} else {
		m.resolve(page.Key)
	}
}

func (m *Monitor) pageVerdict(verdict decide.Verdict) {
	for _, f := range verdict.Raise {
		runbook := "faults.md#" + string(f.Reason)
		switch {
		case f.Reason == decide.TwoWritable:
			runbook = "two-writable-databases.md"
		case slices.Contains(decide.Stops, f.Reason):
			runbook = "holds.md#" + string(f.Reason)
		}
		m.raise(alert.Message{Key: string(f.Reason), Urgent: f.Urgent, Summary: fmt.Sprintf("%s [%s]", f.Evidence, f.Reason), Cure: f.Cure}, runbook)
	}
	for _, reason := range verdict.Clear {
		m.resolve(string(reason))
	}
}

func (m *Monitor) pageStorage() {
	err := m.storage.err()
	page := alert.Message{Key: storageKey, Cure: "Free space, or repair the disk or its permissions. The monitor then carries on by itself."}
	if err != nil {
		page.Summary = fmt.Sprintf("The monitor begins no change that it cannot record, and it %s", m.clean(err.Error()))
	}
	m.pageWhen(err != nil, page, "faults.md#"+storageKey)
	// An earlier warning may have been acknowledged, so a failover that is stopped by it pages afresh.
	page.Key, page.Urgent, page.Summary = storageKey+"/held", true, "A failover is due and is not happening. "+page.Summary
	m.pageWhen(m.storage.refused != nil && (m.run == nil || m.run.Outcome == ""), page, "faults.md#"+storageKey)
}

// pageRun keeps the incident open while the breaker is latched, with a page for each step that needs a person.
func (m *Monitor) pageRun() {
	if !m.leads() {
		return
	}
	defer m.sharePages()
	run := m.run
	for _, page := range m.outbox.Pages() {
		if rest, ok := strings.CutPrefix(page.Key, runPrefix); ok && m.incidentOver(strings.Split(rest, "/")[0]) {
			m.resolve(page.Key)
		}
	}
	if run == nil || run.Outcome == actions.Dropped {
		return
	}
	// The plan may have no notify step, or another member may have run it.
	if run.Outcome != "" || slices.ContainsFunc(run.Steps, func(s actions.StepRecord) bool { return s.Status == actions.Done }) {
		m.announce(*run)
	}
	m.pageWhen(run.Outcome == "" && !m.resumable(), alert.Message{
		Key: runPrefix + run.ID + "/open", Urgent: true,
		Summary: report.Title(*run) + " is unfinished, and the mode is observe.", Cure: `To finish it: failover-monitor resume --force --reason "..."`,
	}, "incomplete-run.md")
	for _, step := range run.Steps {
		key, runbook, effect := runPrefix+run.ID+"/step/"+step.Name, "incomplete-run.md", "is incomplete"
		if step.Halt {
			effect = "has HALTED"
		}
		if step.Role == actions.Check && strings.Contains(step.Result, "Vault") {
			runbook = "sealed-vault.md"
		}
		m.pageWhen(step.Status == actions.Failed, alert.Message{
			Key: key, Urgent: true, Summary: fmt.Sprintf("%s %s: the step %s failed: %s", report.Title(*run), effect, step.Name, step.Result),
			Cure: cureOf(*run),
		}, runbook)
		if i := slices.IndexFunc(step.Notes, func(n actions.Note) bool { return n.Warning }); i >= 0 {
			m.raise(alert.Message{Key: key + "/warning", Summary: fmt.Sprintf("%s: %s", report.Title(*run), step.Notes[i].Text)}, "failover.md")
		}
	}
}

// cureOf says what a person can do about a run in which a step has failed.
func cureOf(run actions.Run) string {
	const resume = `Cure the cause, then: failover-monitor resume --reason "..."`
	switch {
	case run.Committed || run.Moved():
		return resume
	case run.Asked():
		return "The promotion has been asked for, and the run goes on by itself if it comes. " + resume
	}
	return resume + `. To call the run off: failover-monitor abort --reason "..."`
}

// incidentOver reports whether the run with the given ID no longer concerns anyone.
func (m *Monitor) incidentOver(id string) bool {
	switch {
	case m.run == nil:
		return m.latch == nil
	case m.run.Outcome == actions.Dropped:
		return id == m.run.ID
	}
	return id != m.run.ID && (m.run.Moved() || m.run.Outcome != "")
}

func (m *Monitor) announce(run actions.Run) {
	m.raise(alert.Message{
		Key: runPrefix + run.ID, Urgent: run.Kind != actions.Switchover,
		Summary: fmt.Sprintf("%s has begun: %s", report.Title(run), report.Cause(run)),
		Cure:    "Follow it with failover-monitor status. The breaker stays latched until a person resets it.",
	}, "failover.md")
}

// messenger is how steps reach people.
type messenger struct{ m *Monitor }

func (s messenger) Channels() []string {
	var names []string
	for _, channel := range s.m.currentEstate().Channels {
		names = append(names, channel.Name())
	}
	return names
}

func (s messenger) Announce(ctx context.Context, run actions.Run) error {
	s.m.mu.Lock()
	s.m.announce(run)
	s.m.sharePages()
	s.m.mu.Unlock()
	return s.m.outbox.Flush(ctx)
}

func (s messenger) Post(ctx context.Context, text string) error {
	s.m.outbox.Post(text)
	return s.m.outbox.Flush(ctx)
}
