// Package kubernetes is the step that scales up the new site's Deployments, StatefulSets and
// Rollouts, and waits until they are ready. Only a failback scales down, and only what was raised.
package kubernetes

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/gitops"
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
	gitops.Settings
}

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	var problems setup.Problems
	if _, err := labels.Parse(s.Selector); err != nil {
		problems.Addf("selector", `not a label selector (%s); write it like "tier=web,failover!=no"`, err)
	}
	most := s.Replicas
	for _, name := range slices.Sorted(maps.Keys(s.Workloads)) {
		if kind, _, ok := strings.Cut(name, "/"); ok && !slices.Contains([]string{"deployment", "statefulset", "rollout"}, kind) {
			problems.Addf("workloads."+name, `name a workload as "api", "deployment/api", "statefulset/api" or "rollout/api"`)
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
	// baseline and kept are those of the move at hand.
	baseline baseline
	kept     kept
}

func (step) Traits() actions.Traits {
	return actions.Traits{Role: actions.Prepare, Timeout: 5 * time.Minute, Audited: true}
}

// want returns how many replicas of w the new site needs.
func (s step) want(w workload) int {
	if w.lentTo != "" {
		return 0
	}
	for i, name := range w.names() {
		// A zero for a Rollout's template only says to leave the template alone.
		if count, ok := s.Workloads[name]; ok && (count > 0 || i < 2) {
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
	listing
	// managed are those of all that the step scales.
	managed []workload
	// absent names what the step expected and did not find.
	absent []string
	// blind is the refusal to list autoscalers, and noKEDA any failure to list KEDA's. Neither is a reason to leave the site at zero.
	blind, noKEDA error
	onSchedule    bool
}

// unread is a failure to list KEDA's objects that another attempt may get past.
func (v sight) unread() error {
	if v.noKEDA == nil || remote.Refused(v.noKEDA) {
		return nil
	}
	return fmt.Errorf("listing KEDA's ScaledObjects: %w", v.noKEDA)
}

func (s step) survey(ctx context.Context, site string) (v sight, err error) {
	c := s.clusters[site]
	var scalers map[string]autoscaler
	var scaled map[string]*scaledObject
	err = remote.Together(func() (err error) {
		v.listing, err = c.list(ctx, metav1.ListOptions{LabelSelector: s.Selector})
		return err
	}, func() (err error) {
		if scalers, err = c.autoscalers(ctx); remote.Refused(err) {
			v.blind = err
		} else if err != nil {
			return fmt.Errorf("listing autoscalers in %s at %s: %w", s.Namespace, site, err)
		}
		return nil
	}, func() error {
		scaled, v.noKEDA = c.scaledObjects(ctx)
		return nil
	}, func() error {
		v.onSchedule = c.onSchedule(ctx)
		return nil
	})
	if err != nil {
		return sight{}, err
	}
	for _, w := range v.all {
		if w.autoscaler, w.scaled = scalers[w.String()], scaled[w.String()]; s.want(w) > 0 {
			v.managed = append(v.managed, w)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(s.Workloads)) {
		if s.Workloads[name] > 0 && !slices.ContainsFunc(v.all, func(w workload) bool { return w.lentTo == "" && slices.Contains(w.names(), name) }) {
			v.absent = append(v.absent, name)
		}
	}
	if len(v.managed)+len(v.absent) == 0 {
		v.absent = []string{"any Deployment or StatefulSet"}
	}
	return v, nil
}

// look is survey for the site that we go to, with what each workload lacks.
func (s step) look(ctx context.Context, move actions.Move) (sight, error) {
	to, err := s.survey(ctx, move.To)
	s.decide(ctx, s.clusters[move.To], to)
	return to, err
}

func (s step) cannotFind(to sight, absent []string, site string) string {
	where := "the namespace " + s.Namespace
	if s.Selector != "" {
		where += " with the selector " + s.Selector
	}
	text := fmt.Sprintf("cannot find %s in %s at %s", strings.Join(absent, ", "), where, site)
	if to.noRollouts != nil {
		text += " (nor look among Rollouts, without the " + grant + " of this release)"
	}
	return text
}

func (s step) Apply(ctx context.Context, move actions.Move) error {
	s = s.during(move)
	to, err := s.look(ctx, move)
	if err != nil {
		return err
	}
	var changes []change
	for _, w := range to.managed {
		changes = append(changes, w.changes...)
	}
	if finding, ok := unswitched(to.managed); ok {
		move.Note(actions.Note{Text: finding.Text, Warning: true})
	}
	if err := keep(move, changes); err != nil {
		return err
	}
	note.Each(move, short(to.managed), s.describe)
	return cmp.Or(remote.Each(short(to.managed), func(_ int, w workload) error { return s.clusters[move.To].raise(ctx, w, false) }), to.unread())
}

func (s step) Verify(ctx context.Context, move actions.Move) (string, error) {
	s = s.during(move)
	to, err := s.look(ctx, move)
	if err = cmp.Or(err, to.unread()); err != nil {
		return "", err
	}
	if s.oneCluster(move, to) {
		return "", oneClusterError(move)
	}
	var waiting []workload
	ready := 0
	for _, w := range to.managed {
		ready += w.ready
		if len(w.changes) > 0 || w.ready < s.want(w) {
			waiting = append(waiting, w)
		}
	}
	if len(waiting) > 0 {
		return "", fmt.Errorf("waiting for %s", strings.Join(s.waitingFor(ctx, move, waiting), ", "))
	}
	if len(to.absent) > 0 {
		return "", actions.Permanent(fmt.Errorf("%s; deploy it there (any other workloads are ready)", s.cannotFind(to, to.absent, move.To)))
	}
	return fmt.Sprintf("every workload (%d) in %s is ready, with %d replicas in all", len(to.managed), s.Namespace, ready), nil
}
