package kubernetes

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"failover-monitor/actions/internal/kube"
)

const kedaPrefix = "autoscaling.keda.sh/"

// scaledObject is KEDA's. The step reads it, and never changes it.
type scaledObject struct {
	Metadata metav1.ObjectMeta
	Spec     struct {
		ScaleTargetRef                    struct{ Kind, Name string }
		MinReplicaCount                   int
		MaxReplicaCount, IdleReplicaCount *int
	}
	Status struct{ Conditions []condition }
}

type condition struct{ Type, Status string }

// scaledObjects returns them by the workload that each scales. A cluster without KEDA has none.
func (c *cluster) scaledObjects(ctx context.Context) (map[string]scaledObject, error) {
	list, err := kube.List[scaledObject](ctx, c.namespace, "/apis/keda.sh/v1alpha1", "scaledobjects", metav1.ListOptions{})
	if err != nil && !apierrors.IsNotFound(err) {
		return nil, err
	}
	found := map[string]scaledObject{}
	for _, o := range list {
		found[strings.ToLower(cmp.Or(o.Spec.ScaleTargetRef.Kind, deployment))+"/"+o.Spec.ScaleTargetRef.Name] = o
	}
	return found, nil
}

func (o scaledObject) annotated(name string) bool {
	on, _ := strconv.ParseBool(o.Metadata.Annotations[kedaPrefix+name])
	return on
}

// obstacle says how KEDA would take the workload below want.
func (o scaledObject) obstacle(want int) obstacle {
	say := func(doubt bool, cure, format string, count int) obstacle {
		return obstacle{"keda", fmt.Sprintf("KEDA's ScaledObject %s "+format, o.Metadata.Name, count), cure, doubt}
	}
	raise := fmt.Sprintf("Give it a minReplicaCount of %d and no idleReplicaCount, or give the workload 0 in workloads to leave it to KEDA.", want)
	floor, ceiling := *cmp.Or(o.Spec.IdleReplicaCount, &o.Spec.MinReplicaCount), *cmp.Or(o.Spec.MaxReplicaCount, new(100))
	active := o.annotated("force-activation") || slices.Contains(o.Status.Conditions, condition{"Active", "True"})
	fixed, err := strconv.Atoi(o.Metadata.Annotations[kedaPrefix+"paused-replicas"])
	switch {
	case err == nil && fixed < want:
		return say(false, `Replace that annotation with `+kedaPrefix+`paused: "true", which leaves the count to others.`, "holds it at %d by paused-replicas", fixed)
	case err == nil, o.annotated("paused"), o.annotated("paused-scale-in"):
	case ceiling < want:
		return say(false, fmt.Sprintf("Raise that to %d.", want), "has a maxReplicaCount of %d", ceiling)
	case floor == 0 && !active:
		return say(false, raise, "holds it at %d while no trigger is active", floor)
	case floor < want:
		return say(true, raise, "may take it down to %d", floor)
	}
	return obstacle{}
}
