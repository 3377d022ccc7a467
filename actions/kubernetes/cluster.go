package kubernetes

import (
	"context"
	"fmt"
	"net/http"
	"sync/atomic"

	appsv1 "k8s.io/api/apps/v1"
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

const grant = "grants/kubernetes.yaml"

// cluster is one namespace at one site.
type cluster struct {
	namespace kube.Namespace
	// context is the kubeconfig and the name in it.
	context     [2]string
	apps        *appsclient.AppsV1Client
	autoscaling *autoscalingclient.AutoscalingV2Client
	slow        atomic.Pointer[slowInquiry]
}

func connect(site actions.Site, namespace string) (*cluster, []actions.Problem) {
	c := &cluster{namespace: kube.Namespace{Name: namespace, Site: site.Name, Grant: grant}, context: [2]string{site.Kubeconfig, site.Context}}
	return c, kube.Connect(site, func(config *rest.Config, client *http.Client) (err error) {
		if c.apps, err = appsclient.NewForConfigAndClient(config, client); err == nil {
			c.namespace.Client = c.apps.RESTClient()
			c.autoscaling, err = autoscalingclient.NewForConfigAndClient(config, client)
		}
		return err
	})
}

func (c *cluster) list(ctx context.Context, options metav1.ListOptions) ([]workload, error) {
	var deployments *appsv1.DeploymentList
	var sets *appsv1.StatefulSetList
	err := remote.Together(func() (err error) {
		deployments, err = kube.Call(ctx, func(ctx context.Context) (*appsv1.DeploymentList, error) {
			return c.apps.Deployments(c.namespace.Name).List(ctx, options)
		})
		return err
	}, func() (err error) {
		sets, err = kube.Call(ctx, func(ctx context.Context) (*appsv1.StatefulSetList, error) {
			return c.apps.StatefulSets(c.namespace.Name).List(ctx, options)
		})
		return err
	})
	if err != nil {
		return nil, err
	}
	var all []workload
	for _, d := range deployments.Items {
		all = append(all, fromDeployment(d))
	}
	for _, s := range sets.Items {
		all = append(all, fromStatefulSet(s))
	}
	return all, nil
}

// scale patches the count. An update would conflict with every change of status.
func (c *cluster) scale(ctx context.Context, w workload, replicas int, options metav1.PatchOptions) error {
	patch := body(options, fmt.Sprintf(`{"spec":{"replicas":%d}}`, replicas))
	_, err := kube.Call(ctx, func(ctx context.Context) (struct{}, error) {
		return struct{}{}, c.apps.RESTClient().Patch(types.MergePatchType).Namespace(c.namespace.Name).Resource(w.kind+"s").Name(w.name).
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
