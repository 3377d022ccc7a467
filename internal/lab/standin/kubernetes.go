package standin

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	autoscalingv1 "k8s.io/api/autoscaling/v1"
	batchv1 "k8s.io/api/batch/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"sigs.k8s.io/yaml"
)

// Namespace is where the workloads and the monitor's Role are.
const Namespace = "production"

// Kubernetes stands in for an API server with Deployments and StatefulSets. The
// monitor's token has the Roles in grants/kubernetes*.yaml, and the admin's may do anything.
type Kubernetes struct {
	Service
	monitorToken, adminToken string
	rules                    []rbacv1.PolicyRule
	workloads                []*Workload
	jobs                     []batchv1.Job
	cronJobs                 map[string]batchv1.CronJob
}

// Workload is a Deployment or a StatefulSet.
type Workload struct {
	// Resource is "deployments" or "statefulsets".
	Resource, Name string
	Image          string
	Labels         map[string]string
	Replicas       int32
	// StartUp is how long new pods take to be ready.
	StartUp time.Duration
	// AutoscalerFloor, if set, is the minReplicas of an autoscaler on the workload.
	// With no load, the autoscaler takes the workload to its floor as soon as it leaves zero.
	AutoscalerFloor, AutoscalerCeiling int32

	generation  int64
	scaledAt    time.Time
	readyBefore int32
}

// Ready returns how many pods are ready now.
func (w Workload) Ready() int32 {
	if time.Since(w.scaledAt) < w.StartUp {
		return min(w.readyBefore, w.Replicas)
	}
	return w.Replicas
}

// NewKubernetes returns a cluster with no workloads.
func NewKubernetes(monitorToken, adminToken string) *Kubernetes {
	k := &Kubernetes{monitorToken: monitorToken, adminToken: adminToken}
	for document := range bytes.SplitSeq(slices.Concat(grant("kubernetes.yaml"), []byte("\n---\n"), grant("kubernetes-job.yaml")), []byte("\n---\n")) {
		var role rbacv1.Role
		if yaml.Unmarshal(document, &role) == nil && role.Kind == "Role" {
			k.rules = append(k.rules, role.Rules...)
		}
	}
	k.batch()
	k.discovery()
	const apps = "/apis/apps/v1/namespaces/{namespace}/{resource}"
	k.mux.HandleFunc("GET "+apps, k.authorize("apps", "list", "", k.list))
	k.mux.HandleFunc("GET "+apps+"/{name}", k.authorize("apps", "get", "", k.one(k.get)))
	for method, verb := range map[string]string{"GET": "get", "PATCH": "patch", "PUT": "update"} {
		k.mux.HandleFunc(method+" "+apps+"/{name}/scale", k.authorize("apps", verb, "/scale", k.one(k.scale)))
	}
	k.mux.HandleFunc("GET /apis/autoscaling/v2/namespaces/{namespace}/{resource}", k.authorize("autoscaling", "list", "", k.autoscalers))
	k.mux.HandleFunc("PATCH /apis/autoscaling/v2/namespaces/{namespace}/{resource}/{name}", k.authorize("autoscaling", "patch", "", k.patchAutoscaler))
	return k
}

// Put creates or replaces workloads, with their pods ready.
func (k *Kubernetes) Put(workloads ...Workload) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, w := range workloads {
		w.generation, w.scaledAt = w.generation+1, time.Time{}
		k.workloads = append(slices.DeleteFunc(k.workloads, func(old *Workload) bool { return old.Name == w.Name && old.Resource == w.Resource }), &w)
	}
}

// Get returns the first workload with a name, or the zero Workload.
func (k *Kubernetes) Get(name string) Workload {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, w := range k.workloads {
		if w.Name == name {
			return *w
		}
	}
	return Workload{}
}

// Revoke takes a verb out of the monitor's Role.
func (k *Kubernetes) Revoke(verb string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for i, rule := range k.rules {
		k.rules[i].Verbs = slices.DeleteFunc(rule.Verbs, func(v string) bool { return v == verb })
	}
}

func fail(w http.ResponseWriter, err *apierrors.StatusError) {
	status := err.Status()
	status.TypeMeta = metav1.TypeMeta{Kind: "Status", APIVersion: "v1"}
	writeJSON(w, int(status.Code), status)
}

func (k *Kubernetes) authorize(group, verb, subresource string, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		resource := r.PathValue("resource") + subresource
		granted := r.PathValue("namespace") == Namespace && slices.ContainsFunc(k.rules, func(rule rbacv1.PolicyRule) bool {
			return slices.Contains(rule.APIGroups, group) && slices.Contains(rule.Resources, resource) && slices.Contains(rule.Verbs, verb)
		})
		switch token := bearer(r); {
		case token == k.adminToken, token == k.monitorToken && granted:
			next(w, r)
		case token == k.monitorToken:
			fail(w, apierrors.NewForbidden(schema.GroupResource{Group: group, Resource: r.PathValue("resource")}, r.PathValue("name"),
				fmt.Errorf("the service account cannot %s resource %q in the namespace %q", verb, resource, r.PathValue("namespace"))))
		default:
			fail(w, apierrors.NewUnauthorized("Unauthorized"))
		}
	}
}

func (k *Kubernetes) in(r *http.Request) []*Workload {
	return slices.DeleteFunc(slices.Clone(k.workloads), func(w *Workload) bool {
		return r.PathValue("namespace") != Namespace || w.Resource != r.PathValue("resource")
	})
}

func (k *Kubernetes) one(next func(http.ResponseWriter, *http.Request, *Workload)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		for _, workload := range k.in(r) {
			if workload.Name == r.PathValue("name") {
				next(w, r, workload)
				return
			}
		}
		fail(w, apierrors.NewNotFound(schema.GroupResource{Group: "apps", Resource: r.PathValue("resource")}, r.PathValue("name")))
	}
}

func (k *Kubernetes) list(w http.ResponseWriter, r *http.Request) {
	selector, err := labels.Parse(r.URL.Query().Get("labelSelector"))
	if err != nil {
		fail(w, apierrors.NewBadRequest(err.Error()))
		return
	}
	workloads := slices.DeleteFunc(k.in(r), func(w *Workload) bool { return !selector.Matches(labels.Set(w.Labels)) })
	slices.SortFunc(workloads, func(a, b *Workload) int { return strings.Compare(a.Name, b.Name) })
	if !writeTable(w, r, workloads) {
		writeJSON(w, http.StatusOK, listOf(r.PathValue("resource"), workloads))
	}
}

func (k *Kubernetes) get(w http.ResponseWriter, r *http.Request, workload *Workload) {
	if !writeTable(w, r, []*Workload{workload}) {
		writeJSON(w, http.StatusOK, workload.object())
	}
}

func (k *Kubernetes) scale(w http.ResponseWriter, r *http.Request, workload *Workload) {
	scale := workload.scale()
	if r.Method == http.MethodPut {
		scale.Spec.Replicas = 0 // Zero is left out of the JSON.
	}
	if r.Method != http.MethodGet {
		resource := schema.GroupResource{Group: "apps", Resource: workload.Resource}
		switch err := json.NewDecoder(r.Body).Decode(&scale); {
		case r.Method == http.MethodPatch && !strings.HasSuffix(r.Header.Get("Content-Type"), "merge-patch+json"):
			fail(w, apierrors.NewGenericServerResponse(http.StatusUnsupportedMediaType, "patch", resource, workload.Name, "", 0, false))
			return
		case err != nil || scale.Spec.Replicas < 0:
			fail(w, apierrors.NewBadRequest("spec.replicas must be a number, zero or more"))
			return
		case scale.ResourceVersion != workload.meta().ResourceVersion:
			fail(w, apierrors.NewConflict(resource, workload.Name, errors.New("the object has been modified")))
			return
		}
	}
	if scale.Spec.Replicas != workload.Replicas && !r.URL.Query().Has("dryRun") {
		workload.readyBefore, workload.scaledAt = workload.Ready(), time.Now()
		workload.Replicas = scale.Spec.Replicas
		if workload.AutoscalerFloor > 0 && workload.Replicas > 0 {
			workload.Replicas = workload.AutoscalerFloor
		}
		workload.generation++
		scale = workload.scale()
	}
	writeJSON(w, http.StatusOK, scale)
}

func (w Workload) meta() metav1.ObjectMeta {
	// The version moves with the status too, as the real one does.
	version := strconv.FormatInt(w.generation*1000+int64(w.Ready()), 10)
	return metav1.ObjectMeta{Name: w.Name, Namespace: Namespace, Labels: w.Labels, Generation: w.generation, ResourceVersion: version}
}

func (w Workload) scale() autoscalingv1.Scale {
	return autoscalingv1.Scale{
		TypeMeta: metav1.TypeMeta{Kind: "Scale", APIVersion: "autoscaling/v1"}, ObjectMeta: w.meta(),
		Spec: autoscalingv1.ScaleSpec{Replicas: w.Replicas}, Status: autoscalingv1.ScaleStatus{Replicas: w.Replicas},
	}
}
