package job

import (
	"context"
	"fmt"
	"slices"
	"strings"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/net"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/kube"
)

// Plan has the server admit the Job as a dry run, which tests the grant and the manifest. Its pod is admitted apart.
func (s step) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	_, err := s.begun(ctx, move)
	var job *batchv1.Job
	if err == nil {
		job, err = s.draft(ctx, move, 1)
	}
	if err != nil {
		return actions.Plan{}, err
	}
	plan := actions.Plan{Changes: []string{fmt.Sprintf("run a Job in %s with the image %s, and wait for it", s.Namespace, job.Spec.Template.Spec.Containers[0].Image)}}
	warnings, err := kube.Call(ctx, func(ctx context.Context) ([]net.WarningHeader, error) {
		result := s.clients[move.To].RESTClient().Post().Namespace(s.Namespace).Resource("jobs").Param("dryRun", metav1.DryRunAll).Body(job).Do(ctx)
		return result.Warnings(), result.Error()
	})
	if err != nil {
		return plan, fmt.Errorf("creating the Job %s at %s: %w", job.Name, move.To, err)
	}
	if job.Spec.Parallelism != nil && *job.Spec.Parallelism == 0 {
		plan.Findings = append(plan.Findings, actions.Finding{Cause: "parallelism", Text: "the Job has a parallelism of 0, so it would start no pod", Cure: "Remove that field."})
	}
	to := s.namespace(move.To)
	to.Admit(ctx, &plan, []kube.Demand{{For: "job", Owner: metav1.OwnerReference{APIVersion: "batch/v1", Kind: "Job", Name: job.Name}, Template: job.Spec.Template, Pods: 1}})
	namespace, unread := to.Get(ctx)
	podSecurity(&plan, to, namespace, warnings)
	if move.Survey {
		s.compare(ctx, &plan, move, namespace, unread)
	}
	plan.Unproven = append(plan.Unproven, fmt.Sprintf("that the Job's pod at %s gets a node, its image, secrets and volumes, and succeeds", move.To))
	return plan, nil
}

// podSecurity reads the server's warnings. Of a Job it only ever warns, even at a level that it enforces on the pod.
func podSecurity(plan *actions.Plan, to kube.Namespace, namespace corev1.Namespace, warnings []net.WarningHeader) {
	for _, w := range warnings {
		level, violates := strings.CutPrefix(w.Text, `would violate PodSecurity "`)
		level, _, _ = strings.Cut(level, ":")
		finding := to.Refused("job", w.Text)
		if !violates || slices.ContainsFunc(plan.Findings, func(f actions.Finding) bool { return f.Cause == finding.Cause }) {
			continue
		}
		if namespace.Labels["pod-security.kubernetes.io/enforce"] != level {
			finding.Warning, finding.Cause, finding.Text = true, "pod-security", fmt.Sprintf("%s may refuse the Job's pod, which %s", to.Site, w.Text)
		}
		plan.Findings = append(plan.Findings, finding)
	}
}

// compare finds one cluster written for both sites. That is only a warning, since a Job may well run outside both.
func (s step) compare(ctx context.Context, plan *actions.Plan, move actions.Move, to corev1.Namespace, unread error) {
	const claim = "that each site has its own cluster"
	if unread != nil {
		plan.Unproven = append(plan.Unproven, s.namespace(move.To).Unproven(claim, unread))
	} else if from, err := s.namespace(move.From).Get(ctx); err != nil {
		plan.Unproven = append(plan.Unproven, s.namespace(move.From).Unproven(claim, err))
	} else if from.UID == to.UID {
		plan.Findings = append(plan.Findings, actions.Finding{
			Warning: true, Cause: "one-cluster", Text: fmt.Sprintf("the contexts of %s and %s lead to one cluster", move.From, move.To),
			Cure: "Give each site the context of its own cluster, unless this one outlives the loss of either.",
		})
	}
}
