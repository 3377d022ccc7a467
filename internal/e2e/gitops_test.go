package e2e

import (
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

func TestWorkloadsThatOthersOwn(t *testing.T) {
	r := newRig(t, "workloads = { api = 2 }", "workloads = { api = 2 }\nsuspend_gitops = true\nargocd_namespace = \"gitops\"")
	appliedBy := func(manager string) []metav1.ManagedFieldsEntry {
		return []metav1.ManagedFieldsEntry{{Manager: manager, Operation: metav1.ManagedFieldsOperationApply, FieldsV1: metav1.NewFieldsV1(`{"f:spec":{"f:replicas":{}}}`)}}
	}
	west := r.west.Kubernetes
	west.Put(
		standin.Workload{Resource: "deployments", Name: "queue", ScaledObject: &standin.ScaledObject{Annotations: map[string]string{"autoscaling.keda.sh/paused-replicas": "0"}}},
		standin.Workload{Resource: "deployments", Name: "mail", ManagedFields: appliedBy("kustomize-controller"), Labels: map[string]string{
			"kustomize.toolkit.fluxcd.io/name": "apps", "kustomize.toolkit.fluxcd.io/namespace": "flux-system",
		}},
		standin.Workload{Resource: "deployments", Name: "shop", ManagedFields: appliedBy("argocd-controller"), Annotations: map[string]string{
			"argocd.argoproj.io/tracking-id": "shop:apps/Deployment:production/shop",
		}})
	expect.Has(t, r.cli(1, "check"), "grants/kubernetes-keda.yaml", "grants/kubernetes-annotate.yaml", "grants/kubernetes-gitops.yaml in gitops")

	west.Bind(standin.Namespace, "kubernetes-keda.yaml")
	west.Bind(standin.Namespace, "kubernetes-annotate.yaml")
	west.Bind("gitops", "kubernetes-gitops.yaml")
	west.Install(standin.CRD{Group: "argoproj.io", Version: "v1alpha1", Plural: "applications", Kind: "Application"}).
		Apply("person", `{metadata: {name: shop, namespace: gitops}, spec: {syncPolicy: {automated: {selfHeal: true}}}}`)
	expect.Has(t, r.cli(0, "check"), "within seconds", `- {group: apps, kind: Deployment, namespace: "production", name: "shop", jsonPointers: [/spec/replicas]}`)

	r.start()
	r.healthy()
	r.destroy(r.east)
	r.failedOver()
	expect.Equal(t, west.Get("queue").Ready(), 1)
	expect.Equal(t, west.Get("mail").Annotations["kustomize.toolkit.fluxcd.io/reconcile"], "disabled")
}
