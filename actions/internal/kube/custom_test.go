package kube_test

import (
	"encoding/json"
	"errors"
	"net/http/httptest"
	"testing"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"

	"failover-monitor/actions/internal/kube"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
	"failover-monitor/internal/remote"
)

type widget struct {
	Metadata metav1.ObjectMeta
	Spec     struct{ Size, Replicas int }
	Status   struct{ Size int }
}

func TestObjectsOfACustomResource(t *testing.T) {
	cluster := standin.NewKubernetes("token", "admin")
	server := httptest.NewServer(cluster)
	defer server.Close()
	open := func(token string) kube.Objects[widget] {
		config := &rest.Config{Host: server.URL, BearerToken: token, QPS: -1}
		transport, err := rest.TransportFor(config)
		expect.OK(t, err)
		client, err := kube.NewClient("west", config, remote.Client(transport))
		expect.OK(t, err)
		return kube.Open[widget](client, kube.Resource{Group: "example.com", Version: "v1", Plural: "widgets", Kind: "Widget"}, standin.Namespace)
	}
	ctx, widgets := t.Context(), open("admin")
	_, err := widgets.List(ctx, metav1.ListOptions{})
	expect.Equal(t, apierrors.IsNotFound(err) && remote.Refused(err), true)
	_, err = open("token").Get(ctx, "a")
	expect.Equal(t, apierrors.IsForbidden(err), true)

	var installed *standin.Custom
	installed = cluster.Install(standin.CRD{
		Group: "example.com", Version: "v1", Plural: "widgets", Kind: "Widget", Scale: true,
		Webhook: func(_, next *standin.Object) error {
			if next.GetAnnotations()["bad"] != "" {
				return errors.New("it is bad")
			}
			return nil
		},
		Controller: func(now *standin.Object) {
			spec, _ := json.Marshal(now.Object["spec"])
			installed.Patch("controller", now.GetNamespace(), now.GetName(), `{"status": `+string(spec)+`}`)
		},
	})
	installed.Apply("git", `{metadata: {name: a}, spec: {size: 1}}`)
	before, err := widgets.Get(ctx, "a")
	expect.OK(t, err)
	expect.Has(t, before.Metadata.ManagedFields, "git", "Apply", "f:size")

	grow := kube.Patch{UID: before.Metadata.UID, ResourceVersion: before.Metadata.ResourceVersion, Spec: json.RawMessage(`{"size": 2}`), DryRun: true}
	for _, grow.DryRun = range []bool{true, false} {
		after, err := widgets.Patch(ctx, "a", grow)
		expect.OK(t, err)
		expect.Equal(t, after.Spec.Size, 2)
	}
	_, err = widgets.Patch(ctx, "a", grow)
	expect.Equal(t, apierrors.IsConflict(err) && !remote.Refused(err), true)
	_, err = widgets.Patch(ctx, "a", kube.Patch{Annotations: kube.Annotations{"bad": new("yes")}, DryRun: true})
	expect.Has(t, err, "it is bad")
	_, err = widgets.Patch(ctx, "a", kube.Patch{Subresource: "scale", Spec: json.RawMessage(`{"replicas": 3, "size": 9}`)})
	expect.OK(t, err)

	all, err := widgets.List(ctx, metav1.ListOptions{})
	expect.OK(t, err)
	expect.Equal(t, []int{len(all), all[0].Spec.Replicas, all[0].Status.Size, int(all[0].Metadata.Generation)}, []int{1, 3, 2, 3})
	expect.Has(t, all[0].Metadata.ManagedFields, kube.Manager)

	cluster.Inject(standin.Lie, "widgets", 1)
	_, err = widgets.List(ctx, metav1.ListOptions{})
	expect.Equal(t, err != nil && !remote.Refused(err), true)
}
