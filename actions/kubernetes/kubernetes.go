// Package kubernetes is the step that scales up the new site's Deployments and
// StatefulSets and waits until they are ready. Only a failback scales down, and only what was raised.
package kubernetes

import (
	"context"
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
	// baseline is that of the move at hand.
	baseline baseline
}

func (step) Traits() actions.Traits {
	return actions.Traits{Role: actions.Prepare, Timeout: 5 * time.Minute, Audited: true}
}

// want returns how many replicas of w the new site needs.
func (s step) want(w workload) int {
	for _, key := range []string{w.String(), w.meta.Name} {
		if count, ok := s.Workloads[key]; ok {
			return count
		}
	}
	if count, ok := s.baseline[w.String()]; ok && s.Mirror {
		return count
	}
	return s.Replicas
}

// sight is a site's workloads.
type sight struct {
	// managed are those of all that the step scales.
	all, managed []workload
	// absent names what the step expected and did not find.
	absent []string
	// blind is the refusal to list autoscalers. It is no reason to leave the site at zero.
	blind error
}

func (s step) survey(ctx context.Context, site string) (sight, error) {
	var v sight
	var autoscalers map[string]autoscaler
	err := remote.Together(func() (err error) {
		v.all, err = s.clusters[site].list(ctx, metav1.ListOptions{LabelSelector: s.Selector})
		return err
	}, func() (err error) {
		if autoscalers, err = s.clusters[site].autoscalers(ctx); remote.Refused(err) {
			v.blind, err = err, nil
		}
		return err
	})
	if err != nil {
		return sight{}, fmt.Errorf("listing workloads in %s at %s: %w", s.Namespace, site, err)
	}
	for _, w := range v.all {
		if w.autoscaler = autoscalers[w.String()]; s.want(w) > 0 {
			v.managed = append(v.managed, w)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(s.Workloads)) {
		if s.Workloads[name] > 0 && !slices.ContainsFunc(v.all, func(w workload) bool { return w.meta.Name == name || w.String() == name }) {
			v.absent = append(v.absent, name)
		}
	}
	if len(v.managed)+len(v.absent) == 0 {
		v.absent = []string{"any Deployment or StatefulSet"}
	}
	return v, nil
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

// changes has the floor first: an autoscaler wakes as soon as the count leaves zero.
func (s step) changes(w workload) []change {
	return needed(w.autoscaler.raise(s.want(w)), w.change(values{Counts: counts{replicasField: new(max(w.replicas, s.want(w)))}}))
}

// raise sets the count even if what comes before it fails.
func (s step) raise(ctx context.Context, c *cluster, w workload, dryRun bool) error {
	var errs []error
	for _, ch := range s.changes(w) {
		errs = append(errs, c.patch(ctx, ch, dryRun))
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
	to, err := s.survey(ctx, move.To)
	if err != nil {
		return err
	}
	short := s.short(to.managed)
	var changes []change
	for _, w := range short {
		changes = append(changes, s.changes(w)...)
	}
	if err := keep(move, changes); err != nil {
		return err
	}
	note.Each(move, short, s.describe)
	return remote.Each(short, func(_ int, w workload) error { return s.raise(ctx, s.clusters[move.To], w, false) })
}

func (s step) Verify(ctx context.Context, move actions.Move) (string, error) {
	s = s.during(move)
	to, err := s.survey(ctx, move.To)
	if err != nil {
		return "", err
	}
	if s.oneCluster(move, to) {
		return "", oneClusterError(move)
	}
	var waiting []workload
	ready := 0
	for _, w := range to.managed {
		ready += w.ready
		if w.replicas < s.want(w) || w.ready < s.want(w) || w.autoscaler.below(s.want(w)) {
			waiting = append(waiting, w)
		}
	}
	if len(waiting) > 0 {
		return "", fmt.Errorf("waiting for %s", strings.Join(s.waitingFor(ctx, move, waiting), ", "))
	}
	if len(to.absent) > 0 {
		return "", actions.Permanent(fmt.Errorf("%s; deploy it there (any other workloads are ready)", s.cannotFind(to.absent, move.To)))
	}
	return fmt.Sprintf("every workload (%d) in %s is ready, with %d replicas in all", len(to.managed), s.Namespace, ready), nil
}
