package kubernetes

import (
	"context"
	"fmt"
	"strings"

	autoscalingv2 "k8s.io/api/autoscaling/v2"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"failover-monitor/actions/internal/kube"
)

// autoscaler is a HorizontalPodAutoscaler.
type autoscaler struct {
	name           string
	floor, ceiling int
	// keda is true if KEDA owns it, and would put any change back.
	keda bool
}

// below reports whether the autoscaler could take its workload under replicas, and is ours to change.
func (a autoscaler) below(replicas int) bool { return a.name != "" && !a.keda && a.floor < replicas }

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
		a := autoscaler{name: h.Name, floor: 1, ceiling: int(h.Spec.MaxReplicas), keda: h.Labels["scaledobject.keda.sh/name"] != ""}
		if h.Spec.MinReplicas != nil {
			a.floor = int(*h.Spec.MinReplicas)
		}
		found[strings.ToLower(h.Spec.ScaleTargetRef.Kind)+"/"+h.Spec.ScaleTargetRef.Name] = a
	}
	return found, nil
}

// raiseFloor takes the ceiling along if it must: the server refuses a floor above it.
func (c *cluster) raiseFloor(ctx context.Context, a autoscaler, replicas int, options metav1.PatchOptions) error {
	patch := body(options, fmt.Sprintf(`{"spec":{"minReplicas":%d,"maxReplicas":%d}}`, replicas, max(replicas, a.ceiling)))
	_, err := kube.Call(ctx, func(ctx context.Context) (*autoscalingv2.HorizontalPodAutoscaler, error) {
		return c.autoscaling.HorizontalPodAutoscalers(c.namespace.Name).Patch(ctx, a.name, types.MergePatchType, patch, options)
	})
	if err != nil {
		return fmt.Errorf("raising the floor of the autoscaler %s: %w", a.name, err)
	}
	return nil
}
