// Package kubernetes is the step that scales up the new site's Deployments and
// StatefulSets and waits until they are ready. It never scales down.
package kubernetes

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/note"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/remote"
)

// Settings is the step's table in the configuration.
type Settings struct {
	Namespace string `toml:"namespace" is:"required,word"`
	// Selector narrows the workloads by label.
	Selector string `toml:"selector"`
	Replicas int    `toml:"replicas" default:"1"`
	// Workloads overrides Replicas by "name" or "kind/name". Zero leaves a workload alone.
	Workloads map[string]int `toml:"workloads"`
	// Mirror puts what the other site ran, when last seen healthy, in the place of Replicas.
	Mirror bool `toml:"mirror"`
}

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	var problems setup.Problems
	if _, err := labels.Parse(s.Selector); err != nil {
		problems.Addf("selector", `not a label selector (%s); write it like "tier=web,failover!=no"`, err)
	}
	most := s.Replicas
	for _, name := range slices.Sorted(maps.Keys(s.Workloads)) {
		if kind, _, ok := strings.Cut(name, "/"); ok && kind != deployment && kind != statefulSet {
			problems.Addf("workloads."+name, `name a workload as "api", "deployment/api" or "statefulset/api"`)
		}
		most = max(most, s.Workloads[name])
	}
	if most == 0 && !s.Mirror {
		problems.Addf("replicas", "with 0 here and no counts in workloads, the step would scale nothing; raise one")
	}
	st := step{Settings: *s, clusters: map[string]*cluster{}}
	for _, site := range sites {
		cluster, found := connect(site, s.Namespace)
		st.clusters[site.Name], problems = cluster, append(problems, found...)
	}
	return st, problems
}

type step struct {
	Settings
	clusters map[string]*cluster
	// mirrored is the baseline of the move at hand.
	mirrored map[string]int
}

func (step) Traits() actions.Traits {
	return actions.Traits{Role: actions.Prepare, Timeout: 5 * time.Minute, Audited: true}
}

// Observe implements actions.Observer.
func (s step) Observe(ctx context.Context, site string) (json.RawMessage, error) {
	if !s.Mirror {
		return nil, nil
	}
	all, err := s.clusters[site].list(ctx, s.Selector)
	if err != nil {
		return nil, err
	}
	counts := map[string]int{}
	for _, w := range all {
		counts[w.String()] = w.replicas
	}
	return json.Marshal(counts)
}

// during returns the step as it applies to a move.
func (s step) during(move actions.Move) step {
	if s.Mirror {
		_ = json.Unmarshal(move.Baseline, &s.mirrored) // Without one, Replicas applies.
	}
	return s
}

// want returns how many replicas of w the new site needs.
func (s step) want(w workload) int {
	for _, key := range []string{w.String(), w.name} {
		if count, ok := s.Workloads[key]; ok {
			return count
		}
	}
	if count, ok := s.mirrored[w.String()]; ok {
		return count
	}
	return s.Replicas
}

// survey lists a site's workloads that the step manages, and says which it expected and did not find.
func (s step) survey(ctx context.Context, site string) (managed []workload, absent []string, err error) {
	var all []workload
	var autoscalers map[string]autoscaler
	err = remote.Together(func() (err error) {
		all, err = s.clusters[site].list(ctx, s.Selector)
		return err
	}, func() (err error) {
		if autoscalers, err = s.clusters[site].autoscalers(ctx); remote.Refused(err) {
			return nil // Not being allowed to see them is no reason to leave the site at zero. Plan warns of it.
		}
		return err
	})
	if err != nil {
		return nil, nil, fmt.Errorf("listing workloads in %s at %s: %w", s.Namespace, site, err)
	}
	for i, w := range all {
		all[i].autoscaler = autoscalers[w.String()]
	}
	for _, name := range slices.Sorted(maps.Keys(s.Workloads)) {
		if s.Workloads[name] > 0 && !slices.ContainsFunc(all, func(w workload) bool { return w.name == name || w.String() == name }) {
			absent = append(absent, name)
		}
	}
	managed = slices.DeleteFunc(all, func(w workload) bool { return s.want(w) == 0 })
	if len(managed)+len(absent) == 0 {
		absent = []string{"any Deployment or StatefulSet"}
	}
	return managed, absent, nil
}

// short returns the workloads whose count or floor is too low.
func (s step) short(workloads []workload) []workload {
	return slices.DeleteFunc(slices.Clone(workloads), func(w workload) bool { return w.replicas >= s.want(w) && !w.autoscaler.below(s.want(w)) })
}

func (s step) describe(w workload) string {
	text := fmt.Sprintf("%s/%s: %d -> %d", s.Namespace, w, w.replicas, max(w.replicas, s.want(w)))
	if w.autoscaler.below(s.want(w)) {
		text += fmt.Sprintf(", and the floor of its autoscaler %d -> %d", w.autoscaler.floor, s.want(w))
	}
	return text
}

// raise lifts the floor first: an autoscaler wakes as soon as the count leaves zero. The count is set even if that fails.
func (s step) raise(ctx context.Context, c *cluster, w workload, options metav1.PatchOptions) error {
	var errs []error
	if w.autoscaler.below(s.want(w)) {
		errs = append(errs, c.raiseFloor(ctx, w.autoscaler, s.want(w), options))
	}
	if w.replicas < s.want(w) {
		errs = append(errs, c.scale(ctx, w, s.want(w), options))
	}
	slices.Reverse(errs) // The count's error decides whether to try again.
	return errors.Join(errs...)
}

func (s step) cannotFind(absent []string, site string) string {
	where := "the namespace " + s.Namespace
	if s.Selector != "" {
		where += " with the selector " + s.Selector
	}
	return fmt.Sprintf("cannot find %s in %s at %s", strings.Join(absent, ", "), where, site)
}

func (s step) Apply(ctx context.Context, move actions.Move) error {
	s = s.during(move)
	managed, _, err := s.survey(ctx, move.To)
	if err != nil {
		return err
	}
	short := s.short(managed)
	note.Each(move, short, s.describe)
	return remote.Each(short, func(_ int, w workload) error { return s.raise(ctx, s.clusters[move.To], w, metav1.PatchOptions{}) })
}

func (s step) Verify(ctx context.Context, move actions.Move) (string, error) {
	s = s.during(move)
	managed, absent, err := s.survey(ctx, move.To)
	if err != nil {
		return "", err
	}
	var waiting []string
	ready := 0
	for _, w := range managed {
		ready += w.ready
		if w.replicas < s.want(w) || w.ready < s.want(w) || w.autoscaler.below(s.want(w)) {
			waiting = append(waiting, fmt.Sprintf("%s (%d of %d ready)", w, w.ready, s.want(w)))
		}
	}
	if len(waiting) > 0 {
		return "", fmt.Errorf("waiting for %s", strings.Join(waiting, ", "))
	}
	if len(absent) > 0 {
		return "", actions.Permanent(fmt.Errorf("%s; deploy it there (any other workloads are ready)", s.cannotFind(absent, move.To)))
	}
	return fmt.Sprintf("every workload (%d) in %s is ready, with %d replicas in all", len(managed), s.Namespace, ready), nil
}
