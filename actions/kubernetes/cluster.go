package kubernetes

import (
	"context"
	"fmt"
	"net/http"
	"sync/atomic"

	appsv1 "k8s.io/api/apps/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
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
	client      kube.Client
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
		if err == nil {
			c.client, err = kube.NewClient(site.Name, config, client)
		}
		return err
	})
}

func (c *cluster) list(ctx context.Context, options metav1.ListOptions) ([]workload, error) {
	var deploys *appsv1.DeploymentList
	var sets *appsv1.StatefulSetList
	err := remote.Together(func() (err error) {
		deploys, err = kube.Call(ctx, func(ctx context.Context) (*appsv1.DeploymentList, error) {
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
	for _, d := range deploys.Items {
		all = append(all, fromDeployment(d))
	}
	for _, s := range sets.Items {
		all = append(all, fromStatefulSet(s))
	}
	return all, nil
}

// objects returns, by kind and name, every workload and whatever else k is about. Their labels may have changed since.
func (c *cluster) objects(ctx context.Context, k kept) (map[string]object, error) {
	var workloads []workload
	var scalers map[string]autoscaler
	err := remote.Together(func() (err error) {
		workloads, err = c.list(ctx, metav1.ListOptions{})
		return err
	}, func() (err error) {
		if k.has(autoscalers) {
			scalers, err = c.autoscalers(ctx)
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("listing workloads in %s at %s: %w", c.namespace.Name, c.namespace.Site, err)
	}
	found := map[string]object{}
	for _, w := range workloads {
		found[w.String()] = w.object
	}
	for _, a := range scalers {
		found[a.String()] = a.object
	}
	return found, nil
}
