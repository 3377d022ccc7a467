package kubernetes

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"failover-monitor/actions/internal/kube"
	"failover-monitor/internal/remote"
)

var (
	deployments   = kube.Resource{Group: "apps", Version: "v1", Plural: "deployments", Kind: "Deployment"}
	statefulSets  = kube.Resource{Group: "apps", Version: "v1", Plural: "statefulsets", Kind: "StatefulSet"}
	autoscalers   = kube.Resource{Group: "autoscaling", Version: "v2", Plural: "horizontalpodautoscalers", Kind: "HorizontalPodAutoscaler"}
	rollouts      = kube.Resource{Group: "argoproj.io", Version: "v1alpha1", Plural: "rollouts", Kind: "Rollout"}
	scaledObjects = kube.Resource{Group: "keda.sh", Version: "v1alpha1", Plural: "scaledobjects", Kind: "ScaledObject"}
)

// replicasField is a workload's count. It is set through /scale, whose grant allows nothing else.
const replicasField = "replicas"

// object is something that the step may change: a workload, or what scales one.
type object struct {
	resource kube.Resource
	meta     metav1.ObjectMeta
	counts   counts
}

// counts are fields of a spec. Nil is one that is not set.
type counts map[string]*int

func key(kind, name string) string { return strings.ToLower(kind) + "/" + name }

func (o object) String() string { return key(o.resource.Kind, o.meta.Name) }

// values are some of an object's fields. They are stored, as part of kept.
type values struct {
	Counts      counts           `json:"spec,omitempty"`
	Annotations kube.Annotations `json:"annotations,omitempty"`
}

func (v values) empty() bool { return len(v.Counts)+len(v.Annotations) == 0 }

// change is the values that an object is to be given.
type change struct {
	object
	to values
}

// change returns the one that gives o those of the values which it does not have.
func (o object) change(to values) change {
	from := change{o, to}.from()
	return change{o, values{differing(to.Counts, from.Counts), differing(to.Annotations, from.Annotations)}}
}

func differing[M ~map[string]V, V any](to, from M) M {
	to = maps.Clone(to)
	maps.DeleteFunc(to, func(name string, value V) bool { return reflect.DeepEqual(value, from[name]) })
	return to
}

// from returns the values that c replaces.
func (c change) from() values {
	from := values{counts{}, kube.Annotations{}}
	for name := range c.to.Counts {
		from.Counts[name] = c.counts[name]
	}
	for name := range c.to.Annotations {
		from.Annotations[name] = nil
		if value, ok := c.meta.Annotations[name]; ok {
			from.Annotations[name] = &value
		}
	}
	return from
}

func (c change) String() string {
	from := c.from()
	return c.object.String() + ": " + strings.Join(slices.Concat(steps(from.Counts, c.to.Counts), steps(from.Annotations, c.to.Annotations)), ", ")
}

func steps[M ~map[string]*V, V any](from, to M) (words []string) {
	show := func(value *V) string {
		if value == nil {
			return "none"
		}
		return fmt.Sprint(*value)
	}
	for _, name := range slices.Sorted(maps.Keys(to)) {
		if before, after := show(from[name]), show(to[name]); before != after {
			words = append(words, name+" "+before+" -> "+after)
		}
	}
	return words
}

// needed returns those of the changes that change something.
func needed(changes ...change) []change {
	return slices.DeleteFunc(changes, func(c change) bool { return c.to.empty() })
}

// patch makes a change, to that very object and no later one of its name. An update would conflict with every change of status.
// A change of a workload's count holds nothing else.
func (c *cluster) patch(ctx context.Context, ch change, dryRun bool) error {
	patch := kube.Patch{UID: ch.meta.UID, Annotations: ch.to.Annotations, DryRun: dryRun}
	if len(ch.to.Counts) > 0 {
		patch.Spec, _ = json.Marshal(ch.to.Counts)
	}
	if ch.to.Counts[replicasField] != nil {
		patch.Subresource = "scale"
	}
	_, err := kube.Open[struct{}](c.client, ch.resource, c.namespace.Name).Patch(ctx, ch.meta.Name, patch)
	if apierrors.IsNotFound(err) {
		// The scale endpoint also says this when its storage fails. The next listing tells which it was.
		err = remote.Retry(err)
	}
	if err != nil {
		return fmt.Errorf("changing %s: %w", ch.object, err)
	}
	return nil
}
