package kubernetes

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/kubernetes/scheme"
	appsclient "k8s.io/client-go/kubernetes/typed/apps/v1"
	autoscalingclient "k8s.io/client-go/kubernetes/typed/autoscaling/v2"
	"k8s.io/client-go/rest"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/kube"
	"failover-monitor/internal/remote"
)

const (
	deployment  = "deployment"
	statefulSet = "statefulset"
)

// cluster is one namespace at one site.
type cluster struct {
	namespace   string
	apps        *appsclient.AppsV1Client
	autoscaling *autoscalingclient.AutoscalingV2Client
}

func connect(site actions.Site, namespace string) (*cluster, []actions.Problem) {
	c := &cluster{namespace: namespace}
	return c, kube.Connect(site, func(config *rest.Config, client *http.Client) (err error) {
		if c.apps, err = appsclient.NewForConfigAndClient(config, client); err == nil {
			c.autoscaling, err = autoscalingclient.NewForConfigAndClient(config, client)
		}
		return err
	})
}

// workload is a Deployment or a StatefulSet.
type workload struct {
	kind, name string
	replicas   int
	// ready is zero until the controller has seen the current spec.
	ready  int
	images []string
	// controller names whatever else manages the workload.
	controller string
	// autoscaler is the zero value if there is none.
	autoscaler autoscaler
}

func (w workload) String() string { return w.kind + "/" + w.name }

func newWorkload(kind string, meta metav1.ObjectMeta, replicas *int32, pod corev1.PodSpec, observed int64, ready int32) workload {
	w := workload{kind: kind, name: meta.Name, replicas: 1, controller: controller(meta)}
	if replicas != nil {
		w.replicas = int(*replicas)
	}
	if observed >= meta.Generation {
		w.ready = int(ready)
	}
	for _, container := range pod.Containers {
		w.images = append(w.images, container.Image)
	}
	slices.Sort(w.images)
	return w
}

func controller(meta metav1.ObjectMeta) string {
	if owner := metav1.GetControllerOfNoCopy(&meta); owner != nil {
		return owner.Kind + " " + owner.Name
	}
	for _, key := range slices.Concat(slices.Sorted(maps.Keys(meta.Labels)), slices.Sorted(maps.Keys(meta.Annotations))) {
		switch {
		case strings.HasPrefix(key, "argocd.argoproj.io/"):
			return "Argo CD"
		case strings.Contains(key, ".toolkit.fluxcd.io/"):
			return "Flux"
		}
	}
	return ""
}

func (c *cluster) list(ctx context.Context, selector string) ([]workload, error) {
	options := metav1.ListOptions{LabelSelector: selector}
	var deployments *appsv1.DeploymentList
	var sets *appsv1.StatefulSetList
	err := remote.Together(func() (err error) {
		deployments, err = remote.Call(ctx, func(ctx context.Context) (*appsv1.DeploymentList, error) {
			return c.apps.Deployments(c.namespace).List(ctx, options)
		})
		return err
	}, func() (err error) {
		sets, err = remote.Call(ctx, func(ctx context.Context) (*appsv1.StatefulSetList, error) {
			return c.apps.StatefulSets(c.namespace).List(ctx, options)
		})
		return err
	})
	if err != nil {
		return nil, err
	}
	var all []workload
	for _, d := range deployments.Items {
		all = append(all, newWorkload(deployment, d.ObjectMeta, d.Spec.Replicas, d.Spec.Template.Spec, d.Status.ObservedGeneration, d.Status.ReadyReplicas))
	}
	for _, s := range sets.Items {
		all = append(all, newWorkload(statefulSet, s.ObjectMeta, s.Spec.Replicas, s.Spec.Template.Spec, s.Status.ObservedGeneration, s.Status.ReadyReplicas))
	}
	return all, nil
}

// scale patches the count. An update would conflict with every change of status.
func (c *cluster) scale(ctx context.Context, w workload, replicas int, options metav1.PatchOptions) error {
	patch := body(options, fmt.Sprintf(`{"spec":{"replicas":%d}}`, replicas))
	_, err := remote.Call(ctx, func(ctx context.Context) (struct{}, error) {
		return struct{}{}, c.apps.RESTClient().Patch(types.MergePatchType).Namespace(c.namespace).Resource(w.kind+"s").Name(w.name).
			SubResource("scale").VersionedParams(&options, scheme.ParameterCodec).Body(patch).Do(ctx).Error()
	})
	if apierrors.IsNotFound(err) {
		// The scale endpoint also says this when its storage fails. The next listing tells which it was.
		err = remote.Retry(err)
	}
	if err != nil {
		return fmt.Errorf("scaling %s: %w", w, err)
	}
	return nil
}

// body empties the patch of a dry run, which only asks whether we may.
func body(options metav1.PatchOptions, patch string) []byte {
	if len(options.DryRun) > 0 {
		patch = "{}"
	}
	return []byte(patch)
}
