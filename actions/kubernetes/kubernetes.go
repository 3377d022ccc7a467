// Package kubernetes is the step that scales up the new site's Deployments and
// StatefulSets and waits until they are ready. It never scales down.
package kubernetes

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/labels"

	"failover-monitor/actions"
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
}

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	var problems []actions.Problem
	problem := func(key, text string) { problems = append(problems, actions.Problem{Key: key, Text: text}) }
	if _, err := labels.Parse(s.Selector); err != nil {
		problem("selector", fmt.Sprintf(`not a label selector (%s); write it like "tier=web,failover!=no"`, err))
	}
	const badCount = "must be 0, to leave workloads alone, or a number of replicas"
	if s.Replicas < 0 || s.Replicas > math.MaxInt32 {
		problem("replicas", badCount)
	}
	most := s.Replicas
	for _, name := range slices.Sorted(maps.Keys(s.Workloads)) {
		if kind, _, ok := strings.Cut(name, "/"); ok && kind != deployment && kind != statefulSet {
			problem("workloads."+name, `name a workload as "api", "deployment/api" or "statefulset/api"`)
		} else if count := s.Workloads[name]; count < 0 || count > math.MaxInt32 {
			problem("workloads."+name, badCount)
		}
		most = max(most, s.Workloads[name])
	}
	if most == 0 {
		problem("replicas", "with 0 here and no counts in workloads, the step would scale nothing; raise one")
	}
	st := step{Settings: *s, clusters: map[string]*cluster{}}
	for _, site := range sites {
		var problem *actions.Problem
		if st.clusters[site.Name], problem = connect(site, s.Namespace); problem != nil {
			problems = append(problems, *problem)
		}
	}
	return st, problems
}

type step struct {
	Settings
	clusters map[string]*cluster
}

func (step) Traits() actions.Traits {
	return actions.Traits{Role: actions.Prepare, Timeout: 5 * time.Minute}
}

// want returns how many replicas of w the new site needs.
func (s step) want(w workload) int {
	for _, key := range []string{w.String(), w.name} {
		if count, ok := s.Workloads[key]; ok {
			return count
		}
	}
	return s.Replicas
}

// survey lists a site's workloads that the step manages, and says which it expected and did not find.
func (s step) survey(ctx context.Context, site string) (managed []workload, absent []string, err error) {
	all, err := s.clusters[site].list(ctx, s.Selector)
	if err != nil {
		return nil, nil, fmt.Errorf("listing workloads in %s at %s: %w", s.Namespace, site, err)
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

func (s step) short(workloads []workload) []workload {
	return slices.DeleteFunc(slices.Clone(workloads), func(w workload) bool { return w.replicas >= s.want(w) })
}

func (s step) describe(w workload) string {
	return fmt.Sprintf("%s/%s: %d -> %d", s.Namespace, w, w.replicas, s.want(w))
}

func (s step) cannotFind(absent []string, site string) string {
	where := "the namespace " + s.Namespace
	if s.Selector != "" {
		where += " with the selector " + s.Selector
	}
	return fmt.Sprintf("cannot find %s in %s at %s", strings.Join(absent, ", "), where, site)
}

func (s step) Apply(ctx context.Context, move actions.Move) error {
	managed, _, err := s.survey(ctx, move.To)
	if err != nil {
		return err
	}
	short := s.short(managed)
	notes := make([]actions.Note, len(short))
	for i, w := range short {
		notes[i].Text = s.describe(w)
	}
	move.Note(notes...)
	return remote.Each(short, func(_ int, w workload) error { return s.clusters[move.To].scale(ctx, w, s.want(w)) })
}

func (s step) Verify(ctx context.Context, move actions.Move) (string, error) {
	managed, absent, err := s.survey(ctx, move.To)
	if err != nil {
		return "", err
	}
	var waiting []string
	ready := 0
	for _, w := range managed {
		ready += w.ready
		if w.replicas < s.want(w) || w.ready < s.want(w) {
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
