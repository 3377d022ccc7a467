package kubernetes

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/kube"
	"failover-monitor/internal/remote"
)

// obstacle is something that keeps a workload from its count. The zero value is none.
type obstacle struct {
	cause, text, cure string
	// doubt is true if the workload may get there regardless.
	doubt bool
}

// inquiry is what a cluster says of its pods. A failover can do without it.
type inquiry struct {
	pods     kube.Pods
	unproven []string
}

func (s step) inquire(ctx context.Context, site string, workloads []workload) (q inquiry) {
	if !slices.ContainsFunc(workloads, s.ailing) {
		return q
	}
	namespace := s.clusters[site].namespace
	var err error
	if q.pods, err = namespace.Pods(ctx, ""); err != nil {
		q.unproven = []string{namespace.Unproven("that the pods which are not ready now will be", err)}
	}
	return q
}

// ailing reports whether the step needs pods of w that should be ready already, and are not.
func (s step) ailing(w workload) bool { return w.ready < min(s.want(w), max(w.replicas, w.pods)) }

// obstacles lists them for one workload.
func (s step) obstacles(q inquiry, w workload) (found []obstacle) {
	if w.deleting {
		found = append(found, obstacle{"deleting", "it is being deleted", "Deploy it again once it is gone.", false})
	}
	// A paused Deployment does scale, but only a ReplicaSet that it already has.
	if resume := "Resume it with kubectl rollout resume; at zero replicas that starts nothing."; w.paused && w.ready < s.want(w) {
		if w.rolledOut {
			found = append(found, obstacle{"paused", "it is paused, so its pods would be of the release from before the pause", resume, true})
		} else {
			found = append(found, obstacle{"paused", "it is paused, and keeps no ReplicaSet that could start a pod", resume, false})
		}
	}
	if w.invalid != "" {
		found = append(found, obstacle{"invalid", "its controller does not accept it: " + w.invalid, "Correct the Rollout, or create what it refers to.", false})
	}
	for _, d := range w.denied {
		if d.resource == scaledObjects {
			found = append(found, w.scaled.obstacle(s.want(w), d))
		}
	}
	if w.scaled == nil && w.autoscaler.keda {
		found = append(found, obstacle{"keda", "it is scaled by KEDA, which may take it back to zero", "Give its ScaledObject a trigger that is active after a failover.", true})
	}
	if s.ailing(w) {
		if words := cmp.Or(w.refusal, q.pods.Refusal(w.meta.UID)); words != "" && w.pods < w.replicas {
			found = append(found, obstacle{"refused", words, "Change the pod's template, or what refuses it.", false})
		}
		if words, lasts := q.pods.Trouble(w.selector); words != "" {
			found = append(found, obstacle{"pods", words, "See kubectl describe for that pod; new ones would fare the same.", !lasts})
		}
	}
	return slices.DeleteFunc(found, func(o obstacle) bool { return o == obstacle{} })
}

// foresee adds to plan what would keep the workloads from their counts.
func (s step) foresee(ctx context.Context, plan *actions.Plan, site string, managed []workload) {
	var demands []kube.Demand
	for _, w := range managed {
		if more := s.want(w) - w.pods; more > 0 && len(w.template.Spec.Containers) > 0 {
			demands = append(demands, w.demand(more))
		}
	}
	var q inquiry
	var admission actions.Plan
	_ = remote.Together(
		func() error { q = s.inquire(ctx, site, managed); return nil },
		func() error { s.clusters[site].namespace.Admit(ctx, &admission, demands); return nil })
	for _, w := range managed {
		for _, o := range s.obstacles(q, w) {
			plan.Findings = append(plan.Findings, actions.Finding{
				Warning: o.doubt, Cause: o.cause + "/" + w.String(), Text: fmt.Sprintf("%s at %s: %s", w, site, o.text), Cure: o.cure,
			})
		}
	}
	for _, f := range admission.Findings {
		if !slices.ContainsFunc(plan.Findings, func(seen actions.Finding) bool { return seen.Cause == f.Cause }) {
			plan.Findings = append(plan.Findings, f)
		}
	}
	plan.Unproven = slices.Concat(plan.Unproven, q.unproven, admission.Unproven)
	if slices.ContainsFunc(managed, func(w workload) bool { return w.ready < s.want(w) }) {
		plan.Unproven = append(plan.Unproven, fmt.Sprintf("that new pods at %s get nodes, images, secrets and volumes, and become ready", site))
	}
}

// slowRest is how long a run does not ask again after an inquiry that took all of its time.
const slowRest = 30 * time.Second

// slowInquiry is what such an inquiry found, and when.
type slowInquiry struct {
	inquiry
	at time.Time
}

// glance is inquire for a run. A cluster that is slow to say why must not delay every look at whether the pods are ready.
func (s step) glance(ctx context.Context, site string, workloads []workload) inquiry {
	slow := &s.clusters[site].slow
	if last := slow.Load(); last != nil && time.Since(last.at) < slowRest {
		return last.inquiry
	}
	ctx, cancel := context.WithTimeout(ctx, kube.Glance)
	defer cancel()
	q := s.inquire(ctx, site, workloads)
	if ctx.Err() != nil {
		slow.Store(&slowInquiry{q, time.Now()})
	}
	return q
}

// waitingFor words what a run is waiting for and, once that has taken a moment, why.
func (s step) waitingFor(ctx context.Context, move actions.Move, workloads []workload) (lines []string) {
	var q inquiry
	if kube.Overdue(move) {
		q = s.glance(ctx, move.To, workloads)
	}
	// A reason is long, and many workloads tend to have the same one.
	reasons := 3
	for _, w := range workloads {
		line := fmt.Sprintf("%s (%d of %d ready", w, w.ready, s.want(w))
		if len(w.changes) > 0 && w.ready >= s.want(w) {
			line += "; still to change " + w.changes[0].String()
		}
		if found := s.obstacles(q, w); len(found) > 0 && reasons > 0 {
			reasons--
			for _, o := range found {
				line += "; " + o.text
			}
		}
		lines = append(lines, line+")")
	}
	return lines
}
