package kubernetes

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/gitops"
	"failover-monitor/actions/internal/kube"
	"failover-monitor/internal/remote"
)

// denial is a change that the cluster refuses, and that the step goes on without.
type denial struct {
	change
	err error
}

// optional reports whether c needs more than the grant that every estate has.
func (c change) optional() bool {
	return c.resource == scaledObjects || len(c.to.Counts) == 0
}

// cure says what would allow an optional change.
func (d denial) cure() string {
	if d.resource == scaledObjects {
		return "apply grants/kubernetes-keda.yaml"
	}
	return "apply grants/kubernetes-annotate.yaml"
}

// changes returns what w lacks. Its count comes last: whatever else scales it wakes as soon as that leaves zero.
func (s step) changes(w workload, onSchedule bool) (all []change) {
	want := s.want(w)
	if w.scaled != nil {
		all = append(all, s.shield(w.scaled.raise(want), onSchedule))
	} else if w.autoscaler.meta.Name != "" && !w.autoscaler.keda {
		all = append(all, s.shield(w.autoscaler.raise(want), onSchedule))
	}
	own := s.shield(w.change(values{Counts: counts{replicasField: new(max(w.replicas, want))}}), onSchedule)
	return needed(append(all, change{w.object, values{Annotations: own.to.Annotations}}, change{w.object, values{Counts: own.to.Counts}})...)
}

// shield adds to c the annotations that keep the downscaler and Flux from undoing it.
func (s step) shield(c change, onSchedule bool) change {
	all := kube.Annotations{}
	maps.Copy(all, c.to.Annotations)
	maps.Copy(all, c.exclusion(onSchedule))
	c.to.Annotations = all
	set, _ := s.Switch(c.inGit())
	maps.Copy(all, set)
	// An earlier attempt may have made the change, and failed to set its switch.
	if first := s.kept.Objects[c.object.String()]; s.Suspend && first.UID == c.meta.UID {
		for name := range first.Annotations {
			if gitops.IsSwitch(name) && c.meta.Annotations[name] != gitops.Disabled {
				all[name] = new(gitops.Disabled)
			}
		}
	}
	return c
}

// inGit describes c to the search for what would revert it.
func (c change) inGit() gitops.Object {
	o := gitops.Object{Resource: c.resource, Meta: c.meta}
	for _, name := range slices.Sorted(maps.Keys(c.to.Counts)) {
		one := c.counts[name] != nil && *c.counts[name] == 1
		o.Fields = append(o.Fields, gitops.Field{Path: []string{"spec", name}, Default: one && (name == replicasField || name == "minReplicas"), Removed: c.to.Counts[name] == nil})
	}
	for _, name := range slices.Sorted(maps.Keys(c.to.Annotations)) {
		if _, present := c.meta.Annotations[name]; present && name != downscaled && !gitops.IsSwitch(name) {
			o.Fields = append(o.Fields, gitops.Field{Path: []string{"metadata", "annotations", name}, Removed: c.to.Annotations[name] == nil})
		}
	}
	return o
}

// decide gives each workload its changes. It tries the optional ones as dry runs, so that
// one which is refused is not kept, waited for or audited. Most estates have none.
func (s step) decide(ctx context.Context, c *cluster, v sight) {
	_ = remote.Each(v.managed, func(i int, w workload) error {
		for _, ch := range s.changes(w, v.onSchedule) {
			if ch.optional() {
				if err := c.patch(ctx, ch, true); remote.Refused(err) {
					w.denied = append(w.denied, denial{ch, err})
					continue
				}
			}
			w.changes = append(w.changes, ch)
		}
		v.managed[i] = w
		return nil
	})
}

// short returns the workloads that need a change.
func short(workloads []workload) []workload {
	return slices.DeleteFunc(slices.Clone(workloads), func(w workload) bool { return len(w.changes) == 0 })
}

func (s step) describe(w workload) string {
	parts := []string{fmt.Sprintf("%s/%s: %d -> %d", s.Namespace, w, w.replicas, max(w.replicas, s.want(w)))}
	for _, c := range w.changes {
		switch {
		case c.to.Counts[replicasField] != nil:
		case c.resource == autoscalers && len(c.to.Annotations) == 0:
			parts = append(parts, fmt.Sprintf("the floor of its autoscaler %d -> %d", w.autoscaler.floor, s.want(w)))
		default:
			parts = append(parts, c.String())
		}
	}
	return strings.Join(parts, ", and ")
}

// raise sets the count even if what comes before it fails.
func (c *cluster) raise(ctx context.Context, w workload, dryRun bool) error {
	var errs []error
	for _, ch := range w.changes {
		if !dryRun || !ch.optional() {
			errs = append(errs, c.patch(ctx, ch, dryRun))
		}
	}
	slices.Reverse(errs) // The count's error decides whether to try again.
	return errors.Join(errs...)
}

// unswitched finds the first refusal of a switch that the step's settings ask for. The others have the same cure.
func unswitched(workloads []workload) (actions.Finding, bool) {
	for _, w := range workloads {
		for _, d := range w.denied {
			if d.resource == w.resource && slices.ContainsFunc(slices.Collect(maps.Keys(d.to.Annotations)), gitops.IsSwitch) {
				return actions.Finding{
					Cause: "may-not-suspend", Text: "cannot keep Flux from reverting the scale-up: " + d.err.Error(), Cure: "To let suspend_gitops work, " + d.cure() + ".",
				}, true
			}
		}
	}
	return actions.Finding{}, false
}
