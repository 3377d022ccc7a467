package kubernetes

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"

	appsv1 "k8s.io/api/apps/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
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

// installed lists a custom resource. A cluster without it has none.
func installed[T any](ctx context.Context, c *cluster, r kube.Resource, limit int64) ([]T, error) {
	list, err := kube.Open[T](c.client, r, c.namespace.Name).List(ctx, metav1.ListOptions{Limit: limit})
	if apierrors.IsNotFound(err) {
		return nil, nil
	}
	return list, err
}

// listing is a namespace's workloads.
type listing struct {
	all []workload
	// noRollouts is the refusal to list those. A cluster that has none answers so too, if the grant is an old one.
	noRollouts error
}

// list returns those that options select. A Deployment is a template whether or not its Rollout is selected, and the other way round.
func (c *cluster) list(ctx context.Context, options metav1.ListOptions) (l listing, err error) {
	var plain, sets, argo []workload
	err = remote.Together(func() (err error) {
		plain, err = c.deployments(ctx, options)
		return err
	}, func() error {
		list, err := kube.Call(ctx, func(ctx context.Context) (*appsv1.StatefulSetList, error) {
			return c.apps.StatefulSets(c.namespace.Name).List(ctx, options)
		})
		if err == nil {
			sets = convert(list.Items, fromStatefulSet)
		}
		return err
	}, func() error {
		list, err := installed[argoRollout](ctx, c, rollouts, options.Limit)
		if argo = convert(list, fromRollout); remote.Refused(err) {
			l.noRollouts, err = err, nil
		}
		return err
	})
	if err == nil && options.LabelSelector != "" && slices.ContainsFunc(argo, func(r workload) bool {
		return r.borrows != "" && !slices.ContainsFunc(plain, func(d workload) bool { return d.meta.Name == r.borrows })
	}) {
		plain, err = c.deployments(ctx, metav1.ListOptions{Limit: options.Limit})
	}
	if err != nil {
		return listing{}, fmt.Errorf("listing workloads in %s at %s: %w", c.namespace.Name, c.namespace.Site, err)
	}
	l.all = slices.Concat(plain, sets, argo)
	lend(l.all)
	selector, err := labels.Parse(options.LabelSelector)
	l.all = slices.DeleteFunc(l.all, func(w workload) bool { return err != nil || !selector.Matches(labels.Set(w.meta.Labels)) })
	return l, err
}

func (c *cluster) deployments(ctx context.Context, options metav1.ListOptions) ([]workload, error) {
	list, err := kube.Call(ctx, func(ctx context.Context) (*appsv1.DeploymentList, error) {
		return c.apps.Deployments(c.namespace.Name).List(ctx, options)
	})
	if err != nil {
		return nil, err
	}
	return convert(list.Items, fromDeployment), nil
}

func convert[T any](items []T, from func(T) workload) []workload {
	all := make([]workload, len(items))
	for i, item := range items {
		all[i] = from(item)
	}
	return all
}

// objects returns, by kind and name, every workload and whatever else k is about. Their labels may have changed since.
func (c *cluster) objects(ctx context.Context, k kept) (map[string]object, error) {
	var workloads listing
	var scalers map[string]autoscaler
	var scaled map[string]*scaledObject
	err := remote.Together(func() (err error) {
		if workloads, err = c.list(ctx, metav1.ListOptions{}); k.has(rollouts) {
			return cmp.Or(err, workloads.noRollouts)
		}
		return err
	}, func() (err error) {
		if k.has(autoscalers) {
			scalers, err = c.autoscalers(ctx)
		}
		return err
	}, func() (err error) {
		if k.has(scaledObjects) {
			scaled, err = c.scaledObjects(ctx)
		}
		return err
	})
	found := map[string]object{}
	for _, w := range workloads.all {
		found[w.String()] = w.object
	}
	for _, a := range scalers {
		found[a.String()] = a.object
	}
	for _, o := range scaled {
		found[o.object().String()] = o.object()
	}
	return found, err
}
