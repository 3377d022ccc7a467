package standin

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strconv"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// ScaledObject is KEDA's, on one workload.
type ScaledObject struct {
	Min  *int32 `json:"minReplicaCount,omitempty"`
	Max  *int32 `json:"maxReplicaCount,omitempty"`
	Idle *int32 `json:"idleReplicaCount,omitempty"`
	// Active is true if a trigger is.
	Active      bool              `json:"-"`
	Annotations map[string]string `json:"-"`
}

// settle returns what KEDA's next poll makes of a count that somebody else has set.
func (s ScaledObject) settle(replicas int32) int32 {
	if count, err := strconv.ParseInt(s.Annotations["autoscaling.keda.sh/paused-replicas"], 10, 32); err == nil {
		return int32(count)
	}
	switch {
	case s.Annotations["autoscaling.keda.sh/paused"] == "true":
	case !s.Active && (s.Idle != nil || s.Min == nil || *s.Min == 0):
		return 0
	case s.Max != nil:
		return min(replicas, *s.Max)
	}
	return replicas
}

// patchScaledObject refuses what KEDA's webhook refuses.
func (k *Kubernetes) patchScaledObject(w http.ResponseWriter, r *http.Request) {
	resource, name := schema.GroupResource{Group: "keda.sh", Resource: "scaledobjects"}, r.PathValue("name")
	i := slices.IndexFunc(k.workloads, func(w *Workload) bool { return w.Name == name && w.ScaledObject != nil })
	if i < 0 {
		fail(w, apierrors.NewNotFound(resource, name))
		return
	}
	workload := k.workloads[i]
	next := *workload.ScaledObject
	for _, count := range []**int32{&next.Min, &next.Max, &next.Idle} { // The decoder writes through them.
		if *count != nil {
			*count = new(**count)
		}
	}
	var ok bool
	if next.Annotations, ok = readPatch(w, r, workload.uid+"-keda", next.Annotations, &next); !ok {
		return
	}
	if floor := *cmp.Or(next.Min, new(int32(0))); floor > *cmp.Or(next.Max, new(int32(100))) || (next.Idle != nil && *next.Idle >= floor) {
		fail(w, apierrors.NewForbidden(resource, name, errors.New("admission webhook denied the request: the replica counts are out of order")))
		return
	}
	if !r.URL.Query().Has("dryRun") {
		workload.ScaledObject = &next
	}
	writeJSON(w, http.StatusOK, metav1.TypeMeta{Kind: "ScaledObject", APIVersion: "keda.sh/v1alpha1"})
}

func (k *Kubernetes) scaledObjects(w http.ResponseWriter, _ *http.Request) {
	type item struct {
		Metadata metav1.ObjectMeta `json:"metadata"`
		Spec     struct {
			ScaledObject
			Target map[string]string `json:"scaleTargetRef"`
		} `json:"spec"`
		Status map[string][]metav1.Condition `json:"status"`
	}
	if !slices.ContainsFunc(k.workloads, func(w *Workload) bool { return w.ScaledObject != nil }) { // KEDA is not installed.
		fail(w, apierrors.NewGenericServerResponse(http.StatusNotFound, "get", schema.GroupResource{}, "", "", 0, false))
		return
	}
	var items []item
	for _, workload := range k.workloads {
		if s := workload.ScaledObject; s != nil {
			it := item{Metadata: metav1.ObjectMeta{Name: workload.Name, Namespace: Namespace, UID: workload.uid + "-keda", Annotations: s.Annotations}}
			it.Spec.ScaledObject, it.Spec.Target = *s, map[string]string{"name": workload.Name}
			if workload.Resource != "deployments" {
				it.Spec.Target["kind"] = kindOf[workload.Resource]
			}
			it.Status = map[string][]metav1.Condition{"conditions": {{Type: "Active", Status: metav1.ConditionFalse}}}
			if s.Active {
				it.Status["conditions"][0].Status = metav1.ConditionTrue
			}
			items = append(items, it)
		}
	}
	writeList(w, "ScaledObject", "keda.sh/v1alpha1", items)
}
