package kubernetes

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"failover-monitor/actions/internal/kube"
)

const kedaPrefix = "autoscaling.keda.sh/"

// scaledObject is KEDA's.
type scaledObject struct {
	Metadata metav1.ObjectMeta
	Spec     struct {
		ScaleTargetRef                                     struct{ Kind, Name string }
		MinReplicaCount, MaxReplicaCount, IdleReplicaCount *int
	}
	Status struct{ Conditions []condition }
}

type condition struct{ Type, Status, Message string }

// scaledObjects returns them by the workload that each scales.
func (c *cluster) scaledObjects(ctx context.Context) (map[string]*scaledObject, error) {
	list, err := installed[scaledObject](ctx, c, scaledObjects, 0)
	found := map[string]*scaledObject{}
	for _, o := range list {
		found[key(cmp.Or(o.Spec.ScaleTargetRef.Kind, deployments.Kind), o.Spec.ScaleTargetRef.Name)] = &o
	}
	return found, err
}

func (o scaledObject) object() object {
	return object{scaledObjects, o.Metadata, counts{
		"minReplicaCount": o.Spec.MinReplicaCount, "maxReplicaCount": o.Spec.MaxReplicaCount, "idleReplicaCount": o.Spec.IdleReplicaCount,
	}}
}

// bounds returns the counts that KEDA keeps to with an active trigger and without one, and the most that it allows.
func (o scaledObject) bounds() (floor, idle, ceiling int) {
	floor = *cmp.Or(o.Spec.MinReplicaCount, new(0))
	return floor, *cmp.Or(o.Spec.IdleReplicaCount, &floor), *cmp.Or(o.Spec.MaxReplicaCount, new(100))
}

// raise also unpauses it, at whatever count: production must be able to grow.
func (o scaledObject) raise(want int) change {
	to := values{counts{}, kube.Annotations{kedaPrefix + "paused-replicas": nil}}
	for _, name := range []string{"paused", "paused-scale-out"} {
		if o.annotated(name) {
			to.Annotations[kedaPrefix+name] = nil
		}
	}
	floor, idle, ceiling := o.bounds()
	if floor < want {
		to.Counts["minReplicaCount"] = &want
	}
	if idle < want {
		to.Counts["idleReplicaCount"] = nil
	}
	if ceiling < want {
		to.Counts["maxReplicaCount"] = &want
	}
	return o.object().change(to)
}

// annotated takes, as KEDA does, what is not a boolean to be true.
func (o scaledObject) annotated(name string) bool {
	value, present := o.Metadata.Annotations[kedaPrefix+name]
	on, err := strconv.ParseBool(value)
	return present && (on || err != nil)
}

// obstacle says how KEDA would take the workload below want, given that we may not change that.
func (o scaledObject) obstacle(want int, d denial) obstacle {
	say := func(doubt bool, cure, format string, count int) obstacle {
		return obstacle{"keda", fmt.Sprintf("KEDA's ScaledObject %s "+format, o.Metadata.Name, count), fmt.Sprintf("%s Or, to let a run do it, %s (%s).", cure, d.cure(), d.err), doubt}
	}
	raise := fmt.Sprintf("Give it a minReplicaCount of %d and no idleReplicaCount, or give the workload 0 in workloads to leave it to KEDA.", want)
	_, floor, ceiling := o.bounds()
	active := o.annotated("force-activation") || slices.ContainsFunc(o.Status.Conditions, func(c condition) bool { return c.Type == "Active" && c.Status == "True" })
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
