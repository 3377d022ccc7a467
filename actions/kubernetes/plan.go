package kubernetes

import (
	"context"
	"fmt"
	"slices"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/gitops"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/remote"
)

func (s step) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	s = s.during(move)
	to, err := s.look(ctx, move)
	if err != nil {
		return actions.Plan{}, err
	}
	var plan actions.Plan
	for _, w := range to.managed {
		if len(w.changes) > 0 {
			plan.Changes = append(plan.Changes, s.describe(w))
		} else {
			plan.Facts = append(plan.Facts, fmt.Sprintf("%s/%s: %d already", s.Namespace, w, w.replicas))
		}
	}
	if finding, ok := unswitched(to.managed); ok {
		plan.Findings = append(plan.Findings, finding)
	}
	for _, w := range to.all {
		if w.lentTo != "" {
			plan.Facts = append(plan.Facts, fmt.Sprintf("%s/%s: left alone, as the template of %s", s.Namespace, w, w.lentTo))
		}
	}
	for _, name := range to.absent {
		plan.Findings = append(plan.Findings, actions.Finding{
			Cause: "absent/" + name, Text: s.cannotFind(to, []string{name}, move.To), Cure: "Deploy it there with zero replicas, or correct the step.",
		})
	}
	applyGrant := "Apply " + grant + " at " + move.To + "."
	err = remote.Each(short(to.managed), func(_ int, w workload) error {
		return s.clusters[move.To].raise(ctx, w, true)
	})
	if remote.Refused(err) {
		plan.Findings, err = append(plan.Findings, actions.Finding{Cause: "may-not-scale", Text: err.Error(), Cure: applyGrant}), nil
	}
	if s.Mirror && !s.baseline.hasCounts() {
		plan.Findings = append(plan.Findings, warning("no-counts", fmt.Sprintf("%s has not been seen while healthy, so there are no counts to mirror", move.From),
			"Check access to that cluster. Until then replicas applies."))
	}
	if setup.Rehearsed(move) {
		s.foresee(ctx, &plan, move.To, to.managed)
		s.reverts(ctx, &plan, s.clusters[move.To], to)
	}
	same := s.oneCluster(move, to)
	if move.Survey {
		if to.blind != nil {
			plan.Findings = append(plan.Findings, warning("autoscalers", "an autoscaler could undo the scale-up unseen: "+to.blind.Error(), applyGrant))
		}
		from, err := s.survey(ctx, move.From)
		if err != nil {
			plan.Findings = append(plan.Findings, warning("compare", "cannot compare the sites: "+err.Error(), "Repair access to that cluster; a failback needs it."))
		}
		same = same || slices.ContainsFunc(from.all, func(a workload) bool {
			return a.meta.UID != "" && slices.ContainsFunc(to.all, func(b workload) bool { return a.meta.UID == b.meta.UID })
		})
		plan.Findings = slices.Concat(plan.Findings, s.drift(move, from.managed, to.managed), rivals(move.To, to.managed))
	}
	if same {
		plan.Findings = append(plan.Findings, oneClusterFinding(move))
	}
	return plan, err
}

func warning(cause, text, cure string) actions.Finding {
	return actions.Finding{Warning: true, Cause: cause, Text: text, Cure: cure}
}

// drift finds what the active site runs that the standby would not.
func (s step) drift(move actions.Move, active, standby []workload) (findings []actions.Finding) {
	for _, w := range active {
		if w.replicas == 0 {
			continue
		}
		i := slices.IndexFunc(standby, func(twin workload) bool { return twin.String() == w.String() })
		if i < 0 {
			findings = append(findings, warning("missing/"+w.String(), fmt.Sprintf("%s runs at %s and is missing at %s", w, move.From, move.To),
				"Deploy it there with zero replicas, or give it 0 in workloads."))
			continue
		}
		twin := standby[i]
		if w.images() != twin.images() {
			findings = append(findings, warning("images/"+w.String(), fmt.Sprintf("%s runs %s at %s and would run %s at %s", w, w.images(), move.From, twin.images(), move.To),
				"Deploy every release to both sites."))
		}
		if count := max(twin.replicas, s.want(twin), twin.autoscaler.floor); 2*count < w.replicas {
			findings = append(findings, warning("few/"+w.String(), fmt.Sprintf("%s runs %d replicas at %s and would come up with %d at %s", w, w.replicas, move.From, count, move.To),
				"Raise its count in workloads, or set mirror = true."))
		}
	}
	return findings
}

// reverts adds to plan the changes that a tool would take back from Git, and what could not be seen.
func (s step) reverts(ctx context.Context, plan *actions.Plan, c *cluster, to sight) {
	var objects []gitops.Object
	for _, w := range to.managed {
		for _, ch := range w.changes {
			if o, last := ch.inGit(), len(objects)-1; last >= 0 && objects[last].String() == o.String() {
				objects[last].Fields = append(objects[last].Fields, o.Fields...)
			} else {
				objects = append(objects, o)
			}
		}
	}
	s.Check(ctx, c.client, plan, objects...)
	if to.noKEDA != nil {
		plan.Unproven = append(plan.Unproven, c.namespace.Unproven("that KEDA holds no workload down", to.noKEDA))
	}
	if to.noRollouts != nil {
		plan.Unproven = append(plan.Unproven, c.namespace.Unproven("that there is no Argo Rollout to scale", to.noRollouts))
	}
}

// rivals finds controllers that may undo a scale-up.
func rivals(site string, managed []workload) (findings []actions.Finding) {
	for _, w := range managed {
		var rival, cure string
		if owner := metav1.GetControllerOfNoCopy(&w.meta); owner != nil {
			rival, cure = owner.Kind+" "+owner.Name, "Leave replicas out of its manifest, or have the controller ignore that field."
		} else if i := slices.IndexFunc(w.denied, func(d denial) bool { return d.to.Annotations[excluded] != nil }); i >= 0 {
			rival, cure = "kube-downscaler", "To let a run exclude it, "+w.denied[i].cure()+"."
		} else {
			continue
		}
		findings = append(findings, warning("managed/"+w.String(), fmt.Sprintf("%s at %s is managed by %s, which may undo a scale-up", w, site, rival), cure))
	}
	return findings
}
