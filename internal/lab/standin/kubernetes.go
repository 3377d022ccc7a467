package standin

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	autoscalingv1 "k8s.io/api/autoscaling/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
)

// Namespace is where the workloads and the monitor's Role are.
const Namespace = "production"

// Kubernetes stands in for an API server with Deployments, StatefulSets and custom resources. The
// monitor's token has grants/kubernetes.yaml and kubernetes-job.yaml, and the admin's may do anything.
type Kubernetes struct {
	Service
	monitorToken, adminToken string
	// rules are the monitor's, by namespace.
	rules   map[string][]rbacv1.PolicyRule
	customs []*Custom
	// due are the calls of controllers that wait for the lock to be free.
	due       []func()
	workloads []*Workload
	jobs      []batchv1.Job
	cronJobs  map[string]batchv1.CronJob
	admission Admission
	stalls    map[string]corev1.ContainerStateWaiting
	// annotations are those of Namespace.
	annotations map[string]string
	// id makes the UIDs of its objects its own.
	id string
}

// Workload is a Deployment or a StatefulSet.
type Workload struct {
	// Resource is "deployments" or "statefulsets".
	Resource, Name string
	// Incarnation gives a workload that was deleted and made anew another UID.
	Incarnation string
	Image       string
	Labels      map[string]string
	Replicas    int32
	// StartUp is how long new pods take to be ready.
	StartUp time.Duration
	// AutoscalerFloor, if set, is the minReplicas of an autoscaler on the workload.
	// With no load, the autoscaler takes the workload to its floor as soon as it leaves zero.
	AutoscalerFloor, AutoscalerCeiling int32

	// Paused is a Deployment's. One that is also Unborn was created so, and has no ReplicaSet.
	Paused, Unborn bool
	// Deleting is a deletion that waits on a finalizer.
	Deleting       bool
	Annotations    map[string]string
	Resources      corev1.ResourceRequirements
	ServiceAccount string
	ScaledObject   *ScaledObject
	// ManagedFields stay as they are given.
	ManagedFields []metav1.ManagedFieldsEntry

	uid types.UID
	// pods is how many exist, and refusal why there are no more.
	pods        int32
	refusal     string
	stalled     bool
	generation  int64
	scaledAt    time.Time
	readyBefore int32

	autoscalerAnnotations map[string]string
}

// UID returns the one that the cluster gave it.
func (w Workload) UID() types.UID { return w.uid }

// Ready returns how many pods are ready now.
func (w Workload) Ready() int32 {
	switch {
	case w.stalled:
		return 0
	case time.Since(w.scaledAt) < w.StartUp:
		return min(w.readyBefore, w.pods)
	}
	return w.pods
}

// NewKubernetes returns a cluster with no workloads.
func NewKubernetes(monitorToken, adminToken string) *Kubernetes {
	k := &Kubernetes{monitorToken: monitorToken, adminToken: adminToken, id: rand.Text(), stalls: map[string]corev1.ContainerStateWaiting{}}
	k.Grant(grant("kubernetes.yaml"), grant("kubernetes-job.yaml"))
	k.core()
	k.mux.HandleFunc("POST /apis/authorization.k8s.io/v1/selfsubjectaccessreviews", k.review)
	k.mux.HandleFunc("GET /apis/keda.sh/v1alpha1/namespaces/{namespace}/{resource}", k.authorize("keda.sh", "list", "", k.scaledObjects))
	k.mux.HandleFunc("PATCH /apis/keda.sh/v1alpha1/namespaces/{namespace}/{resource}/{name}", k.authorize("keda.sh", "patch", "", k.patchScaledObject))
	k.batch()
	k.custom()
	k.discovery()
	const apps = "/apis/apps/v1/namespaces/{namespace}/{resource}"
	k.mux.HandleFunc("GET "+apps, k.authorize("apps", "list", "", k.list))
	k.mux.HandleFunc("GET "+apps+"/{name}", k.authorize("apps", "get", "", k.one(k.get)))
	k.mux.HandleFunc("PATCH "+apps+"/{name}", k.authorize("apps", "patch", "", k.one(k.annotate)))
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
		w.uid = k.uid(w.Resource, w.Name+w.Incarnation)
		k.workloads = append(slices.DeleteFunc(k.workloads, func(old *Workload) bool { return old.Name == w.Name && old.Resource == w.Resource }), &w)
		k.reconcile(&w)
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

func fail(w http.ResponseWriter, err *apierrors.StatusError) {
	status := err.Status()
	status.TypeMeta = metav1.TypeMeta{Kind: "Status", APIVersion: "v1"}
	writeJSON(w, int(status.Code), status)
}

func (k *Kubernetes) uid(resource, name string) types.UID {
	return types.UID(k.id + "-" + resource + "-" + name)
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
		case scale.ResourceVersion != workload.meta().ResourceVersion || scale.UID != workload.uid:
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
		if workload.ScaledObject != nil {
			workload.Replicas = workload.ScaledObject.settle(workload.Replicas)
		}
		workload.generation++
		k.reconcile(workload)
		scale = workload.scale()
	}
	writeJSON(w, http.StatusOK, scale)
}

func (w Workload) meta() metav1.ObjectMeta {
	// The version moves with the status too, as the real one does.
	version := strconv.FormatInt(w.generation*1000+int64(w.Ready()), 10)
	meta := metav1.ObjectMeta{Name: w.Name, Namespace: Namespace, UID: w.uid, Labels: w.Labels, Generation: w.generation, ResourceVersion: version}
	meta.Annotations, meta.ManagedFields = map[string]string{}, w.ManagedFields
	maps.Copy(meta.Annotations, w.Annotations)
	if w.Resource == "deployments" && !w.Unborn {
		meta.Annotations["deployment.kubernetes.io/revision"] = "1"
	}
	if w.Deleting {
		meta.DeletionTimestamp = new(metav1.Now())
	}
	return meta
}

func (w Workload) scale() autoscalingv1.Scale {
	return autoscalingv1.Scale{
		TypeMeta: metav1.TypeMeta{Kind: "Scale", APIVersion: "autoscaling/v1"}, ObjectMeta: w.meta(),
		Spec: autoscalingv1.ScaleSpec{Replicas: w.Replicas}, Status: autoscalingv1.ScaleStatus{Replicas: w.Replicas},
	}
}
