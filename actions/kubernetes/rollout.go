package kubernetes

import (
	"encoding/json"
	"slices"
	"strconv"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// argoRollout is what Argo Rollouts has in the place of a Deployment.
type argoRollout struct {
	Metadata metav1.ObjectMeta
	Spec     struct {
		Replicas *int32
		Selector *metav1.LabelSelector
		// Template may be one that the server has stored unchecked.
		Template    json.RawMessage
		WorkloadRef struct{ Kind, Name string }
	}
	Status struct {
		ObservedGeneration          string
		Replicas, AvailableReplicas int32
		Conditions                  []condition
	}
}

func fromRollout(r argoRollout) workload {
	observed, err := strconv.ParseInt(r.Status.ObservedGeneration, 10, 64)
	if err != nil { // An old controller has a hash there.
		observed = r.Metadata.Generation
	}
	// In a blue-green Rollout only the pods behind the active Service count as available.
	w := newWorkload(rollouts, r.Metadata, r.Spec.Replicas, observed, r.Status.AvailableReplicas)
	w.pods, w.selector = int(r.Status.Replicas), r.Spec.Selector
	_ = json.Unmarshal(r.Spec.Template, &w.template)
	if r.Spec.WorkloadRef.Kind == deployments.Kind {
		w.borrows = r.Spec.WorkloadRef.Name
	}
	if i := slices.IndexFunc(r.Status.Conditions, func(c condition) bool { return c.Type == "InvalidSpec" && c.Status == "True" }); i >= 0 {
		w.invalid = r.Status.Conditions[i].Message
	}
	return w
}

// lend gives each Rollout the template that it borrows from a Deployment, and marks that Deployment.
func lend(all []workload) {
	for i, r := range all {
		if r.borrows == "" {
			continue
		}
		if j := slices.IndexFunc(all, func(d workload) bool { return d.resource == deployments && d.meta.Name == r.borrows }); j >= 0 {
			all[j].lentTo, all[i].template = r.String(), all[j].template
			if r.selector == nil {
				all[i].selector = all[j].selector
			}
		}
	}
}
