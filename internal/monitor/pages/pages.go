// Package pages says which pages should be open. That follows from a snapshot, so a crash can neither lose one nor leave one open.
package pages

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"failover-monitor/internal/alert"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/estate"
	"failover-monitor/internal/monitor/snapshot"
	"failover-monitor/internal/monitor/status"
)

// The keys of pages that are not the rule's. The rule's pages have their reason as key.
const (
	storageKey     = "cannot_record"
	heldKey        = storageKey + "/held"
	unexplainedKey = "latch_unexplained"
	pauseKey       = "pause_unreadable"
	reloadKey      = "reload_rejected"
	notReadyKey    = "not_ready"
	leaderlessKey  = "leaderless"
	hookKey        = "hook_failed"
	voterKey       = "voter"
	// ChannelKey begins the key of the page about a channel that is failing.
	ChannelKey = "undelivered"
	// StartKey is the page of a daemon that cannot get as far as running a monitor.
	StartKey = "cannot_start"
)

// Wanted returns the pages that should be open, oldest first. One whose cause is undecided stays as it is.
func Wanted(s snapshot.Snapshot) []alert.Message {
	b := &book{Snapshot: s, open: slices.Clone(s.Pages)}
	b.verdict()
	if s.Seat.Leads {
		b.run()
	}
	b.storage()
	if s.Unexplained == "" {
		b.resolve(unexplainedKey)
	}
	if s.Looping {
		b.daemon()
		b.others()
	}
	// Until a round has passed, all that is known of these is that nothing has been tried.
	if s.Tally.Rounds > 0 {
		b.stored()
		b.readiness()
		b.hooks()
	}
	return b.open
}

// Repeats reports whether an open page is this monitor's to send again. One that tells of
// an event is not: a person who has dealt with that has no other way to end it.
func Repeats(s snapshot.Snapshot, key string) bool {
	event := strings.HasPrefix(key, hookKey+"/") || (strings.HasPrefix(key, runPrefix) && strings.HasSuffix(key, warningSuffix))
	return s.Estate.RepeatEvery > 0 && s.Tally.Rounds > 0 && !event && Ours(s, key)
}

// Ours reports whether this monitor speaks for a page. One that has lost the lead could reopen what the new leader has resolved.
func Ours(s snapshot.Snapshot, key string) bool {
	return s.Seat.Leads || strings.HasPrefix(key, s.Seat.Own)
}

// book is the open pages while they are being worked out.
type book struct {
	snapshot.Snapshot
	open []alert.Message
}

// personal reports whether a page is about the monitor itself, and so is sent whether or not it leads.
func personal(key string) bool {
	kind, _, _ := strings.Cut(key, "/")
	return slices.Contains([]string{storageKey, reloadKey, notReadyKey, StartKey, leaderlessKey, ChannelKey}, kind)
}

// scoped returns the key under which this monitor pages, or "" if that is the leader's job.
// With no leader to do it, in a round and since, each pages what it sees.
func (b *book) scoped(key string) string {
	switch {
	case b.Seat.Leads && !personal(key):
		return key
	case personal(key), b.Unled && b.Seat.Unled != "":
		return b.Seat.Own + key
	}
	return ""
}

func (b *book) raise(page alert.Message, runbook string) {
	page.Key, page.Runbook = b.scoped(page.Key), b.Estate.Runbook(runbook)
	i := b.index(page.Key)
	if page.Key == "" || (i >= 0 && b.open[i].Edition == page.Edition) {
		return
	}
	if first, size := utf8.DecodeRuneInString(page.Summary); !b.Estate.Has(strings.FieldsFunc(page.Summary, func(r rune) bool { return r == ':' || r == ' ' })[0]) {
		page.Summary = string(unicode.ToUpper(first)) + page.Summary[size:]
	}
	if i >= 0 {
		b.open[i] = page
	} else {
		b.open = append(b.open, page)
	}
}

func (b *book) index(key string) int {
	return slices.IndexFunc(b.open, func(open alert.Message) bool { return open.Key == key })
}

func (b *book) resolve(key string) {
	key = b.scoped(key)
	b.resolveAll(func(open string) bool { return open == key })
}

func (b *book) resolveAll(match func(key string) bool) {
	b.open = slices.DeleteFunc(b.open, func(page alert.Message) bool { return match(page.Key) })
}

// resolveGone resolves the pages of a kind that are about something which is no longer configured.
func (b *book) resolveGone(kind string, configured func(name string) bool) {
	prefix := b.scoped(kind + "/")
	b.resolveAll(func(key string) bool {
		name, ok := strings.CutPrefix(key, prefix)
		return ok && !configured(name)
	})
}

func (b *book) when(wanted bool, page alert.Message, runbook string) {
	if wanted {
		b.raise(page, runbook)
	} else {
		b.resolve(page.Key)
	}
}

// each calls visit for every entry, in order of name.
func each(troubles map[string]string, visit func(name, trouble string)) {
	for _, name := range slices.Sorted(maps.Keys(troubles)) {
		visit(name, troubles[name])
	}
}

// verdict pages what the rule has found. A run upsets the very things that the rule watches, so
// during one it pages only why the run has to wait and, once it has moved, two writable databases.
func (b *book) verdict() {
	if b.Executing && b.Moving() && !b.Waiting && !b.Moved() && b.Run.By != "" { // Whatever page asked for a person has been answered.
		for _, reason := range append(slices.Clone(decide.Stops), decide.Uncorroborated) {
			b.resolve(string(reason))
		}
	}
	if !b.Current() {
		return
	}
	v := b.Last.Verdict
	held := b.Waiting && !slices.Contains([]decide.Reason{decide.Confirmed, decide.AwaitingApproval, decide.Healthy}, v.Reason)
	for _, f := range v.Raise {
		if !b.Moving() || held || (b.Moved() && f.Reason == decide.TwoWritable) {
			brief := status.BriefOf(b.Snapshot, f)
			page := alert.Message{Key: string(f.Reason), Urgent: f.Urgent, Headline: brief.Headline(), Summary: fmt.Sprintf("%s [%s]", f.Evidence, f.Reason), Cure: f.Cure}
			if approval := status.ApprovalOf(b.Snapshot); approval != nil && f.Reason == decide.AwaitingApproval {
				page.Summary += "\n" + approval.Stakes()
			}
			b.raise(page, brief.Runbook)
		}
	}
	for _, reason := range v.Clear {
		b.resolve(string(reason))
	}
}

func (b *book) storage() {
	s := b.Storage
	if s.Error == "" && !s.Tested && !b.Executing {
		return
	}
	page := alert.Message{
		Key: storageKey, Headline: "The monitor cannot write to its disk, so it cannot fail over. Free space, or repair the disk.",
		Summary: "The monitor begins no change that it cannot record, and it " + s.Error,
		Cure:    "Free space, or repair the disk or its permissions. The monitor then carries on by itself.",
	}
	if s.Error != "" || s.Tested {
		b.when(s.Error != "", page, "faults.md#"+storageKey)
	}
	// An earlier warning may have been acknowledged, so a failover that is stopped by it pages afresh.
	page.Key, page.Urgent, page.Summary = heldKey, true, "A failover is due and is not happening. "+page.Summary
	page.Headline = b.Active() + " is down and NOT failing over: the monitor cannot write to its disk. Free space there now."
	b.when(s.Refused != "" && (b.Run == nil || b.Phase().Open()), page, "faults.md#"+storageKey)
}

func (b *book) daemon() {
	b.resolve(StartKey)
	b.when(b.ReloadError != "", alert.Message{
		Key: reloadKey, Headline: "The monitor has rejected its new configuration. Correct the file.",
		Summary: "A reload was rejected, and the old configuration is still in use: " + b.ReloadError,
		Cure:    "Correct it, then run failover-monitor reload. Until then, a restart may fail.",
	}, "faults.md#"+reloadKey)
}

// stored pages about what is on disk and cannot be used, or cannot be delivered.
func (b *book) stored() {
	b.when(b.Unexplained != "", alert.Message{
		Key: unexplainedKey, Urgent: b.Latch != nil && b.Latch.Run != "",
		Headline: "The breaker is latched and the monitor cannot say why, so nothing fails over. Look at both sites.",
		Summary:  fmt.Sprintf("The breaker is latched and %s. Nothing will be changed automatically.", b.Unexplained),
		Cure:     "Look at both sites. Finish any failover with failover-monitor failover --force, or clear the breaker with failover-monitor reset.",
	}, "breaker-reset.md")
	b.when(b.Pause.Unreadable != "", alert.Message{
		Key: pauseKey, Headline: "The monitor is stuck in a pause, so nothing fails over. Unpause it.",
		Summary: "The monitor stays paused, because it cannot read its pause: " + b.Pause.Unreadable,
		Cure:    `Lift it with failover-monitor unpause --reason "...", and pause again if need be.`,
	}, "holds.md#paused")
	b.resolveGone(ChannelKey, func(name string) bool { _, configured := b.Failing[name]; return configured })
	each(b.Failing, func(channel, failure string) {
		b.when(failure != "", alert.Message{
			Key: ChannelKey + "/" + channel, Headline: "The monitor's messages do not reach " + channel + ". Check its key or URL.",
			Summary: fmt.Sprintf("%s is not taking messages: %s", channel, failure), Cure: "Check its key or URL, then run failover-monitor reload.",
		}, "faults.md#undelivered")
	})
}

func (b *book) hooks() {
	if !b.Seat.Leads {
		return
	}
	each(b.Hooks, func(name, failure string) {
		b.when(failure != "" && b.hooked(name), alert.Message{
			Key: hookKey + "/" + name, Headline: "The hook " + name + " failed. Do its work by hand.",
			Summary: fmt.Sprintf("The hook %s failed %s", name, failure),
			Cure:    "Do its work by hand; it is not retried. The page resolves when it next succeeds.",
		}, "faults.md#hook_failed")
	})
	b.resolveGone(hookKey, b.hooked)
}

func (b *book) hooked(name string) bool {
	return slices.ContainsFunc(b.Estate.Hooks, func(hook estate.Hook) bool { return hook.Name == name })
}

// others pages about the other monitors.
func (b *book) others() {
	seat := b.Seat
	if seat.Unled == "" || seat.Leaderless {
		b.when(seat.Leaderless, alert.Message{
			Key: leaderlessKey, Urgent: true, Headline: "The monitor " + seat.Member + " finds no leader, so nothing may be able to fail over. Check etcd.",
			Summary: fmt.Sprintf("The member %s has known no leader for a minute: %s.", seat.Member, seat.Unled),
			Cure:    "If the other members say the same, nothing can fail over until etcd has a majority again.",
		}, "cluster.md#leaderless")
	}
	if seat.Leader == "" {
		return
	}
	// What this monitor paged for want of a leader is the leader's again.
	b.resolveAll(func(key string) bool {
		rest, own := strings.CutPrefix(key, seat.Own)
		return own && !personal(rest)
	})
	if seat.Leads && seat.Cluster != nil {
		b.resolveGone(voterKey, func(name string) bool { member, _ := seat.Cluster.Member(name); return member.Voter })
	}
	each(seat.Voters, func(name, why string) {
		b.when(why != "", alert.Message{
			Key: voterKey + "/" + name, Headline: "The monitor " + name + " cannot vote on a failover. Check that member.",
			Summary: "The voter " + why + ".", Cure: "See failover-monitor cluster list.",
		}, "cluster.md#voter")
	})
}
