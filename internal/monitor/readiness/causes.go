package readiness

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"failover-monitor/internal/decide"
	"failover-monitor/internal/scrub"
)

// Unplanned is the cause of a step whose plan failed, and so may have missed what else is wrong.
const Unplanned = "unplanned"

// Cause is one reason why the estate is not ready.
type Cause struct {
	// Key stays the same while the fault does, as in "kubernetes/paused/shop/api". Kind is its first two parts.
	Key, Kind  string
	Text, Cure string
}

// Causes returns what would stop a failover. It leaves out a pause, which is a person's
// own doing and ends by itself, and the faults that the rule pages in every round.
func (r Readiness) Causes() (causes []Cause) {
	index := map[string]int{}
	for _, f := range r.Findings {
		if reason := decide.Reason(f.Subject); f.Level != Fail || reason == decide.Paused || slices.Contains(disabling, reason) {
			continue
		}
		key, text := keyOf(f.Subject, f.Cause), strings.TrimSuffix(f.Text, ".")
		if i, seen := index[key]; seen {
			const longest = 2000
			causes[i].Text = scrub.Cut(causes[i].Text+"; "+text, longest)
			continue
		}
		kind, _, _ := strings.Cut(f.Cause, "/")
		index[key], causes = len(causes), append(causes, Cause{key, keyOf(f.Subject, kind), f.Subject + ": " + text, f.Cure})
	}
	return causes
}

// CausesOf returns what the check has found wrong with one step, which a failure to look at it is not.
func (r Readiness) CausesOf(step string) []Cause {
	r.Findings = slices.DeleteFunc(slices.Clone(r.Findings), func(f Finding) bool { return f.Subject != step || f.Cause == Unplanned })
	return r.Causes()
}

// keyOf keeps a key well within what a pager takes, where cutting it short would merge two causes.
func keyOf(subject, cause string) string {
	const longest = 80
	if len(cause) > longest {
		cause = fmt.Sprintf("%s%.6x", scrub.Cut(cause, longest), sha256.Sum256([]byte(cause)))
	}
	return strings.TrimSuffix(subject+"/"+cause, "/")
}

// Overlooked reports whether the check could not have seen the cause with the given key.
func (r Readiness) Overlooked(key string) bool {
	subject, _, _ := strings.Cut(key, "/")
	return slices.ContainsFunc(r.Findings, func(f Finding) bool { return f.Subject == subject && f.Cause == Unplanned })
}
