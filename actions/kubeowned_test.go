package actions_test

import (
	"fmt"
	"maps"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"

	"failover-monitor/actions"
	"failover-monitor/actions/kubernetes"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

var (
	fluxLabels    = map[string]string{"kustomize.toolkit.fluxcd.io/name": "apps", "kustomize.toolkit.fluxcd.io/namespace": "flux-system"}
	appliedByFlux = []metav1.ManagedFieldsEntry{{
		Manager: "kustomize-controller", Operation: metav1.ManagedFieldsOperationApply, FieldsV1: metav1.NewFieldsV1(`{"f:spec":{"f:replicas":{}}}`),
	}}
)

// owned returns two clusters with an optional grant, and a step for the workloads called api.
func owned(t *testing.T, settings kubernetes.Settings, grant string) (east, west *standin.Kubernetes, b *bench) {
	settings.Workloads = map[string]int{"api": 3}
	east, west, b = clusters(t, settings)
	east.Bind(standin.Namespace, grant)
	west.Bind(standin.Namespace, grant)
	return east, west, b
}

// argoRollouts installs them, with a controller that starts pods at once unless the Rollout is annotated as stuck.
func argoRollouts(k *standin.Kubernetes) (installed *standin.Custom) {
	installed = k.Install(standin.CRD{Group: "argoproj.io", Version: "v1alpha1", Plural: "rollouts", Kind: "Rollout", Scale: true, Controller: func(now *standin.Object) {
		if count := specReplicas(now); now.GetAnnotations()["stuck"] == "" {
			installed.Patch("rollouts-controller", now.GetNamespace(), now.GetName(),
				fmt.Sprintf(`{status: {observedGeneration: "%d", replicas: %d, availableReplicas: %[2]d}}`, now.GetGeneration(), count))
		}
	}})
	return installed
}

func specReplicas(o *standin.Object) int64 {
	count, _, _ := unstructured.NestedInt64(o.Object, "spec", "replicas")
	return count
}

const borrower = `{metadata: {name: shop, labels: {kind: rollout}}, spec: {replicas: 0, workloadRef: {apiVersion: apps/v1, kind: Deployment, name: api}}}`

func TestKubernetesScalesARolloutAndNotItsTemplate(t *testing.T) {
	for name, c := range map[string]struct {
		settings kubernetes.Settings
		want     int64
	}{
		"all":                  {kubernetes.Settings{Replicas: 2}, 2},
		"by its name":          {kubernetes.Settings{Workloads: map[string]int{"rollout/shop": 3}}, 3},
		"by its template":      {kubernetes.Settings{Workloads: map[string]int{"deployment/api": 4}}, 4},
		"template left out":    {kubernetes.Settings{Replicas: 2, Workloads: map[string]int{"api": 0}}, 2},
		"only it selected":     {kubernetes.Settings{Replicas: 2, Selector: "kind=rollout"}, 2},
		"only others selected": {kubernetes.Settings{Replicas: 2, Selector: "!kind"}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			_, west, b := clusters(t, c.settings)
			rollouts := argoRollouts(west)
			rollouts.Apply("person", borrower)
			west.Put(standin.Workload{Resource: "deployments", Name: "api", ServiceAccount: "missing"})
			if plan := b.plan(t, checkWest); c.want > 0 {
				expect.Has(t, plan.Changes, fmt.Sprintf("production/rollout/shop: 0 -> %d", c.want))
				expect.Has(t, causes(t, plan), "refused/rollout/shop")
			} else {
				expect.Has(t, plan.Facts, "deployment/api: left alone, as the template of rollout/shop")
			}
			run := b.run(t)
			expect.Equal(t, statuses(run), "complete: done")
			expect.Equal(t, []int64{specReplicas(rollouts.Get(standin.Namespace, "shop")), int64(west.Get("api").Replicas)}, []int64{c.want, 0})
			expect.Equal(t, b.plan(t, toWest).Changes, nil)
			expect.Equal(t, statuses(b.restorer().after(t, run, "west", "east")), "complete: done")
			expect.Equal(t, specReplicas(rollouts.Get(standin.Namespace, "shop")), 0)
		})
	}
}

func TestKubernetesWaitsForARollout(t *testing.T) {
	east, west, b := clusters(t, kubernetes.Settings{Selector: "kind=rollout", Mirror: true})
	argoRollouts(east).Apply("person", `{metadata: {name: shop, labels: {kind: rollout}}, spec: {replicas: 6}}`)
	rollouts := argoRollouts(west)
	rollouts.Apply("person", borrower)
	run := b.runFromBaseline(t)
	expect.Equal(t, specReplicas(rollouts.Get(standin.Namespace, "shop")), 6)

	// What is available of an older generation does not count.
	rollouts.Patch("person", standin.Namespace, "shop", `{metadata: {annotations: {stuck: "yes"}}, spec: {paused: true},
status: {conditions: [{type: InvalidSpec, status: "True", message: no such Service}]}}`)
	move := toWest
	move.Baseline = run.Steps[0].Baseline
	_, err := b.Plan[0].Step.Verify(t.Context(), move)
	expect.Has(t, err, "rollout/shop (0 of 6 ready", "no such Service")

	// A Rollout that can no longer be seen is not taken to be gone.
	grantKube(t, west, releasedKubeGrants...)
	expect.Has(t, b.restorer().after(t, run, "west", "east").Steps[0], "Status:failed", "forbidden")
}

func TestKubernetesRaisesAndUnpausesKEDA(t *testing.T) {
	const keda = "autoscaling.keda.sh/"
	three := new(int32(3))
	for name, c := range map[string]struct{ before, during standin.ScaledObject }{
		"idle":        {during: standin.ScaledObject{Min: three}},
		"below floor": {standin.ScaledObject{Min: new(int32(5)), Idle: new(int32(0))}, standin.ScaledObject{Min: new(int32(5))}},
		"low ceiling": {standin.ScaledObject{Min: new(int32(1)), Max: new(int32(2))}, standin.ScaledObject{Min: three, Max: three}},
		"paused": {
			standin.ScaledObject{Annotations: map[string]string{keda + "paused-replicas": "0", keda + "paused": "yes", keda + "paused-scale-in": "true"}},
			standin.ScaledObject{Min: three, Annotations: map[string]string{keda + "paused-scale-in": "true"}},
		},
	} {
		t.Run(name, func(t *testing.T) {
			east, west, b := owned(t, kubernetes.Settings{}, "kubernetes-keda.yaml")
			api := standin.Workload{Resource: "deployments", Name: "api", ScaledObject: &c.before}
			east.Put(api)
			west.Put(api)
			is := func(k *standin.Kubernetes, replicas int32, want standin.ScaledObject) {
				t.Helper()
				got := k.Get("api")
				expect.Equal(t, []*int32{&got.Replicas, got.ScaledObject.Min, got.ScaledObject.Max, got.ScaledObject.Idle}, []*int32{&replicas, want.Min, want.Max, want.Idle})
				expect.Equal(t, maps.Equal(got.ScaledObject.Annotations, want.Annotations), true)
			}
			plan := b.plan(t, checkWest)
			expect.Equal(t, plan.Findings, nil)
			expect.Has(t, plan.Changes, "api: 0 -> 3, and scaledobject/api: ")
			is(west, 0, c.before)
			run := b.run(t)
			expect.Equal(t, statuses(run), "complete: done")
			is(west, 3, c.during)
			expect.Equal(t, b.plan(t, toWest).Changes, nil)

			expect.Equal(t, statuses(b.failBack(t, run)), "complete: done")
			is(west, 0, c.before)
			is(east, 3, c.during)

			// KEDA has not yet taken the pods away. Neither the step nor its audit is content with that.
			api.Replicas = 3
			west.Put(api)
			expect.Has(t, b.plan(t, toWest).Changes, "scaledobject/api")
			_, err := b.Plan[0].Step.Verify(t.Context(), toWest)
			expect.Has(t, err, "still to change scaledobject/api")
		})
	}
}

func TestKubernetesDoesWithoutKEDAWhatItCan(t *testing.T) {
	_, west, b := owned(t, kubernetes.Settings{}, "kubernetes.yaml")
	west.Put(standin.Workload{Resource: "deployments", Name: "api", ScaledObject: &standin.ScaledObject{Active: true}})
	expect.Has(t, b.plan(t, checkWest).Findings, "may take it down to 0", "grants/kubernetes-keda.yaml")

	west.Inject(standin.Fail, "scaledobjects", -1)
	var meanwhile int32
	b.Journal = onProgress{b, func(string) { meanwhile = west.Get("api").Replicas; west.Heal() }}
	run := b.run(t)
	expect.Equal(t, statuses(run), "complete: done")
	expect.Equal(t, meanwhile, 3)
	expect.Equal(t, b.plan(t, toWest).Changes, nil)
	expect.Lacks(t, string(run.Kept["prepare"]["west"]), "scaledobject")
}

func TestKubernetesKeepsTheDownscalerOff(t *testing.T) {
	const exclude, original = "downscaler/exclude", "downscaler/original-replicas"
	east, west, b := owned(t, kubernetes.Settings{}, "kubernetes-annotate.yaml")
	api := standin.Workload{Resource: "deployments", Name: "api", Annotations: map[string]string{original: "2"}}
	west.Put(api)
	east.AnnotateNamespace(map[string]string{"downscaler/uptime": "Mon-Fri 08:00-18:00 UTC"})
	expect.Equal(t, b.plan(t, checkWest).Findings, nil)
	run := b.run(t)
	expect.Equal(t, west.Get("api").Annotations[exclude], "true")

	// The downscaler tidies up.
	api.Replicas, api.Annotations = 3, map[string]string{exclude: "true"}
	west.Put(api)
	run = b.after(t, run, "west", "east")
	expect.Equal(t, east.Get("api").Annotations, map[string]string{exclude: "true"})
	expect.Equal(t, statuses(b.restorer().after(t, run, "west", "east")), "complete: done")
	expect.Equal(t, []map[string]string{west.Get("api").Annotations, east.Get("api").Annotations}, []map[string]string{{original: "2"}, {}})
	expect.Equal(t, []int32{west.Get("api").Replicas, east.Get("api").Replicas}, []int32{0, 3})
}

func TestKubernetesSuspendsFluxAndClearsOnlyItsOwnSwitch(t *testing.T) {
	const key = "kustomize.toolkit.fluxcd.io/reconcile"
	var settings kubernetes.Settings
	settings.Replicas, settings.Suspend = 1, true
	east, west, b := owned(t, settings, "kubernetes.yaml")
	for _, k := range []*standin.Kubernetes{east, west} {
		k.Put(standin.Workload{Resource: "deployments", Name: "api", Labels: fluxLabels, ManagedFields: appliedByFlux},
			standin.Workload{Resource: "deployments", Name: "batch", Labels: fluxLabels, ManagedFields: appliedByFlux, Annotations: map[string]string{key: "disabled"}})
	}
	switches := func() (all [4]string) {
		for i, w := range []standin.Workload{west.Get("api"), west.Get("batch"), east.Get("api"), east.Get("batch")} {
			all[i] = w.Annotations[key]
		}
		return all
	}

	// Without its grant the check fails, and a run still scales.
	expect.Equal(t, causes(t, b.plan(t, checkWest)), []string{"may-not-suspend"})
	run := b.run(t)
	expect.Has(t, run.Steps[0], "Status:done", "cannot keep Flux", "Warning:true")
	expect.Equal(t, statuses(b.restorer().after(t, run, "west", "east")), "complete: done")

	east.Bind(standin.Namespace, "kubernetes-annotate.yaml")
	west.Bind(standin.Namespace, "kubernetes-annotate.yaml")
	expect.Equal(t, b.plan(t, checkWest).Findings, nil)
	// The switch fails at first, when the count does not.
	west.Inject(standin.Fail, "deployments/api?fieldManager", 1)
	run = b.after(t, b.after(t, actions.Run{}, "east", "west"), "west", "east")
	expect.Equal(t, switches(), [4]string{"disabled", "disabled", "disabled", "disabled"})
	expect.Equal(t, statuses(b.restorer().after(t, run, "west", "east")), "complete: done")
	expect.Equal(t, switches(), [4]string{"", "disabled", "", "disabled"})
}
