package kubernetes

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	appsv1 "k8s.io/api/apps/v1"
	autoscalingv2 "k8s.io/api/autoscaling/v2"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/kubernetes/scheme"
	appsclient "k8s.io/client-go/kubernetes/typed/apps/v1"
	autoscalingclient "k8s.io/client-go/kubernetes/typed/autoscaling/v2"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"

	"failover-monitor/actions"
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

// connect uses only the named file and context. client-go's usual fallbacks, the
// current context and in-cluster credentials, could be the wrong site.
func connect(site actions.Site, namespace string) (*cluster, *actions.Problem) {
	fail := func(key string, err error) (*cluster, *actions.Problem) {
		return nil, &actions.Problem{Site: site.Name, Key: key, Text: err.Error()}
	}
	if site.Kubeconfig == "" {
		return fail("kubeconfig", errors.New("missing; the kubernetes step needs a kubeconfig file for each site"))
	}
	file, err := clientcmd.LoadFromFile(site.Kubeconfig)
	if err == nil {
		err = clientcmd.ResolveLocalPaths(file)
	}
	if err != nil {
		return fail("kubeconfig", fmt.Errorf("cannot load it: %w; it must be a kubeconfig that the service user can read", err))
	}
	if file.Contexts[site.Context] == nil {
		return fail("context", fmt.Errorf("%s has no context %q; name one of: %s",
			site.Kubeconfig, site.Context, strings.Join(slices.Sorted(maps.Keys(file.Contexts)), ", ")))
	}
	config, err := clientcmd.NewNonInteractiveClientConfig(*file, site.Context, &clientcmd.ConfigOverrides{}, nil).ClientConfig()
	if err != nil {
		return fail("context", err)
	}
	config.QPS, config.UserAgent, config.ContentType, config.WarningHandler = -1, "failover-monitor", "application/json", rest.NoWarnings{}
	transport, err := rest.TransportFor(config)
	if err != nil {
		return fail("kubeconfig", err)
	}
	c, client := &cluster{namespace: namespace}, remote.Client(transport)
	if c.apps, err = appsclient.NewForConfigAndClient(config, client); err == nil {
		c.autoscaling, err = autoscalingclient.NewForConfigAndClient(config, client)
	}
	if err != nil {
		return fail("kubeconfig", err)
	}
	return c, nil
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
	deployments, err := remote.Call(ctx, func(ctx context.Context) (*appsv1.DeploymentList, error) {
		return c.apps.Deployments(c.namespace).List(ctx, options)
	})
	if err != nil {
		return nil, err
	}
	sets, err := remote.Call(ctx, func(ctx context.Context) (*appsv1.StatefulSetList, error) {
		return c.apps.StatefulSets(c.namespace).List(ctx, options)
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
func (c *cluster) scale(ctx context.Context, w workload, replicas int) error {
	return c.patchScale(ctx, w, fmt.Sprintf(`{"spec":{"replicas":%d}}`, replicas), metav1.PatchOptions{})
}

// mayScale asks the server whether we may, with an empty patch that is also a dry run.
func (c *cluster) mayScale(ctx context.Context, w workload) error {
	return c.patchScale(ctx, w, "{}", metav1.PatchOptions{DryRun: []string{metav1.DryRunAll}})
}

func (c *cluster) patchScale(ctx context.Context, w workload, patch string, options metav1.PatchOptions) error {
	_, err := remote.Call(ctx, func(ctx context.Context) (struct{}, error) {
		return struct{}{}, c.apps.RESTClient().Patch(types.MergePatchType).Namespace(c.namespace).Resource(w.kind+"s").Name(w.name).
			SubResource("scale").VersionedParams(&options, scheme.ParameterCodec).Body([]byte(patch)).Do(ctx).Error()
	})
	if apierrors.IsNotFound(err) {
		// The scale endpoint also says this when its storage fails. The next listing tells which it was.
		err = errors.New(err.Error())
	}
	if err != nil {
		return fmt.Errorf("scaling %s: %w", w, err)
	}
	return nil
}

type autoscaler struct {
	name  string
	floor int
	keda  bool
}

// autoscalers returns the namespace's autoscalers by the workload that they scale.
func (c *cluster) autoscalers(ctx context.Context) (map[string]autoscaler, error) {
	list, err := remote.Call(ctx, func(ctx context.Context) (*autoscalingv2.HorizontalPodAutoscalerList, error) {
		return c.autoscaling.HorizontalPodAutoscalers(c.namespace).List(ctx, metav1.ListOptions{})
	})
	if err != nil {
		return nil, err
	}
	found := map[string]autoscaler{}
	for _, h := range list.Items {
		a := autoscaler{name: h.Name, floor: 1, keda: h.Labels["scaledobject.keda.sh/name"] != ""}
		if h.Spec.MinReplicas != nil {
			a.floor = int(*h.Spec.MinReplicas)
		}
		found[strings.ToLower(h.Spec.ScaleTargetRef.Kind)+"/"+h.Spec.ScaleTargetRef.Name] = a
	}
	return found, nil
}
