package pages

import (
	"fmt"
	"slices"
	"strings"

	"failover-monitor/internal/alert"
	"failover-monitor/internal/monitor/readiness"
)

const (
	// mostOfAKind is how many causes of one kind, such as paused workloads, get a page each. More share one.
	mostOfAKind = 5
	// mostUnready bounds these pages whatever their kinds. One more then stands for the rest.
	mostUnready = 20
)

// readiness pages each cause that two checks in a row have found, and resolves it when one finds it gone.
func (b *book) readiness() {
	root, r := b.scoped(notReadyKey), b.Readiness
	ours := func(key string) bool { return key == root || strings.HasPrefix(key, root+"/") }
	// No check will come to resolve them. After a move, the run's own pages say what failed.
	if b.Moved() || (r == nil && b.Estate.CheckEvery == 0) {
		b.resolveAll(ours)
		return
	}
	if r == nil {
		return
	}
	u := &unready{book: b, ours: ours, stays: map[string]bool{}}
	causes := r.Causes()
	var kinds []string
	alike := map[string][]readiness.Cause{}
	for _, cause := range causes {
		if alike[cause.Kind] == nil {
			kinds = append(kinds, cause.Kind)
		}
		alike[cause.Kind] = append(alike[cause.Kind], cause)
		// Earlier versions had one page for all causes. It stays until theirs are open.
		u.stays[root] = u.stays[root] || !u.confirmed(cause)
	}
	for _, kind := range kinds {
		u.kind(kind, alike[kind])
	}
	if len(u.rest) > 0 {
		u.page("*", u.rest)
	}
	b.resolveAll(func(key string) bool {
		return ours(key) && !u.stays[key] && !r.Overlooked(strings.TrimPrefix(key, root+"/"))
	})
}

// unready is the pages of one check while they are being worked out.
type unready struct {
	*book
	ours func(key string) bool
	// stays has the keys of the pages whose cause stands, and rest the causes that there was no room for.
	stays map[string]bool
	rest  []readiness.Cause
}

func (u *unready) confirmed(cause readiness.Cause) bool { return u.Unready[cause.Key] > 1 }

func (u *unready) paged(key string) bool { return u.index(u.scoped(notReadyKey+"/"+key)) >= 0 }

// kind gives the causes of one kind a page each or, from when they are many until the last is cured, one between them.
func (u *unready) kind(kind string, causes []readiness.Cause) {
	shared := kind + "/*"
	many := len(causes) > mostOfAKind || u.paged(shared)
	var others []readiness.Cause
	for _, cause := range causes {
		if many && !u.paged(cause.Key) {
			others = append(others, cause)
		} else {
			u.place(cause.Key, []readiness.Cause{cause})
		}
	}
	if len(others) > 0 {
		u.place(shared, others)
	}
}

func (u *unready) place(key string, causes []readiness.Cause) {
	open := slices.DeleteFunc(slices.Clone(u.open), func(page alert.Message) bool { return !u.ours(page.Key) })
	if u.paged(key) || len(open) < mostUnready {
		u.page(key, causes)
	} else {
		u.rest = append(u.rest, causes...)
	}
}

func (u *unready) page(key string, causes []readiness.Cause) {
	subject, _, _ := strings.Cut(causes[0].Key, "/")
	page := alert.Message{
		Key: notReadyKey + "/" + key, Headline: "A failover would not work now (" + subject + "). Fix that before one is needed.",
		Summary: "Not ready to fail over: " + words(causes),
		Cure:    strings.TrimSpace(causes[0].Cure + " Then run failover-monitor check."),
	}
	if more := len(causes) - 1; more > 0 {
		page.Summary, page.Edition = page.Summary+", which failover-monitor check lists", fmt.Sprint(more)
	}
	if u.stays[u.scoped(page.Key)] = true; slices.ContainsFunc(causes, u.confirmed) {
		u.raise(page, "faults.md#"+notReadyKey)
	}
}

// words gives the first cause, and counts the others.
func words(causes []readiness.Cause) string {
	if len(causes) == 1 {
		return causes[0].Text
	}
	return fmt.Sprintf("%s; and %d more", causes[0].Text, len(causes)-1)
}
