package kubernetes

import (
	"context"
	"fmt"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"failover-monitor/actions"
	"failover-monitor/internal/remote"
)

func (s step) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	s = s.during(move)
	managed, absent, err := s.survey(ctx, move.To)
	if err != nil {
		return actions.Plan{}, err
	}
	var plan actions.Plan
	for _, w := range managed {
		if len(s.short([]workload{w})) > 0 {
			plan.Changes = append(plan.Changes, s.describe(w))
		} else {
			plan.Facts = append(plan.Facts, fmt.Sprintf("%s/%s: %d already", s.Namespace, w, w.replicas))
		}
	}
	if len(absent) > 0 {
		plan.Findings = append(plan.Findings, actions.Finding{
			Text: s.cannotFind(absent, move.To), Cure: "Deploy it there with zero replicas, or correct the step.",
		})
	}
	err = remote.Each(s.short(managed), func(_ int, w workload) error {
		return s.raise(ctx, s.clusters[move.To], w, metav1.PatchOptions{DryRun: []string{metav1.DryRunAll}})
	})
	if remote.Refused(err) {
		plan.Findings, err = append(plan.Findings, actions.Finding{Text: err.Error(), Cure: "Apply grants/kubernetes.yaml at " + move.To + "."}), nil
	}
	if s.Mirror && s.mirrored == nil {
		plan.Findings = append(plan.Findings, warning(fmt.Sprintf("%s has not been seen while healthy, so there are no counts to mirror", move.From),
			"Check access to that cluster. Until then replicas applies."))
	}
	if move.Survey {
		if _, err := s.clusters[move.To].autoscalers(ctx); err != nil {
			plan.Findings = append(plan.Findings, warning("an autoscaler could undo the scale-up unseen: "+err.Error(), "Apply grants/kubernetes.yaml at "+move.To+"."))
		}
		plan.Findings = slices.Concat(plan.Findings, s.drift(ctx, move, managed), s.rivals(move.To, managed))
	}
	return plan, err
}

func warning(text, cure string) actions.Finding {
	return actions.Finding{Warning: true, Text: text, Cure: cure}
}

// drift finds what the active site runs that the standby would not.
func (s step) drift(ctx context.Context, move actions.Move, standby []workload) []actions.Finding {
	active, _, err := s.survey(ctx, move.From)
	if err != nil {
		return []actions.Finding{warning("cannot compare the sites: "+err.Error(), "Repair access to that cluster; a failback needs it.")}
	}
	var findings []actions.Finding
	for _, w := range active {
		i := slices.IndexFunc(standby, func(twin workload) bool { return twin.String() == w.String() })
		switch {
		case w.replicas == 0:
		case i < 0:
			findings = append(findings, warning(fmt.Sprintf("%s runs at %s and is missing at %s", w, move.From, move.To),
				"Deploy it there with zero replicas, or give it 0 in workloads."))
		case !slices.Equal(w.images, standby[i].images):
			findings = append(findings, warning(fmt.Sprintf("%s runs %s at %s and would run %s at %s",
				w, strings.Join(w.images, ", "), move.From, strings.Join(standby[i].images, ", "), move.To), "Deploy every release to both sites."))
		}
	}
	return findings
}

// rivals finds controllers that may undo a scale-up.
func (s step) rivals(site string, managed []workload) []actions.Finding {
	var findings []actions.Finding
	for _, w := range managed {
		if w.controller != "" {
			findings = append(findings, warning(fmt.Sprintf("%s at %s is managed by %s, which may undo a scale-up", w, site, w.controller),
				"Leave replicas out of its manifest, or have the controller ignore that field."))
		}
		if w.autoscaler.keda {
			findings = append(findings, warning(fmt.Sprintf("%s at %s is scaled by KEDA, which may take it back to zero", w, site),
				"Give its ScaledObject a trigger that is active after a failover."))
		}
	}
	return findings
}
