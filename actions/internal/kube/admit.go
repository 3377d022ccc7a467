package kube

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"

	authorizationv1 "k8s.io/api/authorization/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"

	"failover-monitor/actions"
	"failover-monitor/internal/remote"
)

// Demand is the pods that a step would have a controller create.
type Demand struct {
	// For names the workload in findings.
	For string
	// Owner is the controller's object. Some policies refuse a pod that has none.
	Owner    metav1.OwnerReference
	Template corev1.PodTemplateSpec
	Pods     int
}

// Refused is the finding that the cluster does not create a workload's pods.
func (n Namespace) Refused(workload, why string) actions.Finding {
	return actions.Finding{
		Cause: "refused/" + workload, Text: fmt.Sprintf("%s would refuse the pods of the %s: %s", n.Site, workload, why),
		Cure: "Change the pod's template, or what refuses it in the namespace " + n.Name + ".",
	}
}

// Admit adds to plan whether the cluster would create the pods. That their workload
// is accepted says nothing of it: they are admitted later, one by one.
func (n Namespace) Admit(ctx context.Context, plan *actions.Plan, demands []Demand) {
	if len(demands) == 0 {
		return
	}
	var rules rules
	var unread, untried error
	var admitted []*corev1.PodSpec
	var refusals []error
	_ = remote.Together(
		func() error { rules, unread = n.rules(ctx); return nil },
		func() error { admitted, refusals, untried = n.try(ctx, demands); return nil })
	if untried != nil {
		plan.Unproven = append(plan.Unproven, fmt.Sprintf("that Pod Security, limit ranges and webhooks at %s admit the pods (%s)", n.Site, untried))
	}
	if unread != nil {
		plan.Unproven = append(plan.Unproven, n.Unproven("that the pods fit the quotas and have their service accounts", unread))
		rules.quotas = nil // Without the limit ranges, a pod's needs are unknown.
	} else if rules.scoped != nil {
		plan.Unproven = append(plan.Unproven, fmt.Sprintf("that the pods fit the quotas with a scope, %s", rules.scoped))
	}
	for i, d := range demands {
		// An admitted pod has its defaults and its injected containers.
		spec := *cmp.Or(admitted[i], rules.defaulted(d.Template.Spec))
		demands[i].Template.Spec = spec
		if refusals[i] != nil {
			plan.Findings = append(plan.Findings, n.Refused(d.For, refusals[i].Error()))
		} else if why := rules.refusal(spec); why != "" && unread == nil && admitted[i] == nil {
			plan.Findings = append(plan.Findings, n.Refused(d.For, why))
		}
	}
	plan.Findings = append(plan.Findings, n.overQuota(rules.quotas, demands)...)
}

// try submits a pod of each demand as a dry run. Its error is why some have neither been admitted nor refused.
func (n Namespace) try(ctx context.Context, demands []Demand) (admitted []*corev1.PodSpec, refusals []error, err error) {
	admitted, refusals = make([]*corev1.PodSpec, len(demands)), make([]error, len(demands))
	// It asks first, because a denied attempt to create a pod would alarm whoever reads the audit log.
	var review authorizationv1.SelfSubjectAccessReview
	review.Spec.ResourceAttributes = &authorizationv1.ResourceAttributes{Namespace: n.Name, Verb: "create", Resource: "pods"}
	review, err = post(ctx, n.Client.Post().AbsPath("/apis/authorization.k8s.io/v1/selfsubjectaccessreviews"), review)
	if err != nil || !review.Status.Allowed {
		return admitted, refusals, cmp.Or(err, errors.New("a dry run of them needs the optional grants/kubernetes-admission.yaml"))
	}
	err = remote.Each(demands, func(i int, d Demand) error {
		d.Owner.UID, d.Owner.Controller = "00000000-0000-0000-0000-000000000000", new(true)
		pod := corev1.Pod{Spec: d.Template.Spec, ObjectMeta: metav1.ObjectMeta{
			GenerateName: d.Owner.Name + "-", Labels: d.Template.Labels, Annotations: d.Template.Annotations, OwnerReferences: []metav1.OwnerReference{d.Owner},
		}}
		pod, err := post(ctx, n.Client.Post().AbsPath(core, "namespaces", n.Name, "pods").Param("dryRun", metav1.DryRunAll), pod)
		if err == nil {
			admitted[i] = &pod.Spec
		} else if remote.Refused(err) {
			refusals[i], err = err, nil
		}
		return err
	})
	return admitted, refusals, err
}

func post[T any](ctx context.Context, request *rest.Request, object T) (T, error) {
	body, err := json.Marshal(object)
	if err != nil {
		return object, err
	}
	return send[T](ctx, request.SetHeader("Content-Type", "application/json").Body(body))
}
