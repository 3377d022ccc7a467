package kubernetes

import (
	"context"

	autoscalingv2 "k8s.io/api/autoscaling/v2"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"failover-monitor/actions/internal/kube"
)

// autoscaler is a HorizontalPodAutoscaler.
type autoscaler struct {
	object
	floor, ceiling int
	// keda is true if KEDA owns it, and would put any change back.
	keda bool
}

// autoscalers returns them by the workload that each scales.
func (c *cluster) autoscalers(ctx context.Context) (map[string]autoscaler, error) {
	list, err := kube.Call(ctx, func(ctx context.Context) (*autoscalingv2.HorizontalPodAutoscalerList, error) {
		return c.autoscaling.HorizontalPodAutoscalers(c.namespace.Name).List(ctx, metav1.ListOptions{})
	})
	if err != nil {
		return nil, err
	}
	found := map[string]autoscaler{}
	for _, h := range list.Items {
		a := autoscaler{floor: 1, ceiling: int(h.Spec.MaxReplicas), keda: h.Labels["scaledobject.keda.sh/name"] != ""}
		if h.Spec.MinReplicas != nil {
			a.floor = int(*h.Spec.MinReplicas)
		}
		a.object = object{autoscalers, h.ObjectMeta, counts{"minReplicas": new(a.floor), "maxReplicas": new(a.ceiling)}}
		found[key(h.Spec.ScaleTargetRef.Kind, h.Spec.ScaleTargetRef.Name)] = a
	}
	return found, nil
}

// raise takes the ceiling along if it must: the server refuses a floor above it.
func (a autoscaler) raise(replicas int) change {
	if a.floor >= replicas {
		return change{object: a.object}
	}
	return a.change(values{Counts: counts{"minReplicas": &replicas, "maxReplicas": new(max(replicas, a.ceiling))}})
}
