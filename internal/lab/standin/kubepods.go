package standin

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
)

// Admission is what the namespace asks of a new pod. Its only ServiceAccount for pods is the default one.
type Admission struct {
	// Quota may limit pods, requests.* and limits.*. With Scoped it is for a priority class that no pod has.
	Quota  corev1.ResourceList
	Scoped bool
	// DefaultRequest is a LimitRange's.
	DefaultRequest corev1.ResourceList
	// Enforce and Warn are levels of Pod Security, which no pod meets.
	Enforce, Warn string
}

// Admit sets the rules for new pods. The controllers then try again.
func (k *Kubernetes) Admit(admission Admission) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.admission = admission
	for _, w := range k.workloads {
		k.reconcile(w)
	}
	for i := range k.jobs {
		k.startJob(&k.jobs[i])
	}
}

// Stall keeps later pods with an image from starting. The reason is a waiting container's,
// Unschedulable, or FailedMount, which shows only in an event.
func (k *Kubernetes) Stall(image, reason, message string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.stalls[image] = corev1.ContainerStateWaiting{Reason: reason, Message: message}
}

// reconcile is the workload's controller.
func (k *Kubernetes) reconcile(w *Workload) {
	w.pods, w.refusal = min(w.pods, w.Replicas), ""
	_, w.stalled = k.stalls[w.Image]
	for ; w.pods < w.Replicas && !w.Unborn && !w.Deleting; w.pods++ {
		if err := k.admit(w.Name, new(w.template().Spec)); err != nil {
			w.refusal = err.Error()
			return
		}
	}
}

func podSecurity(level string) string {
	return fmt.Sprintf(`PodSecurity "%s:latest": runAsNonRoot != true`, level)
}

// admit fills in the pod's defaults, and refuses it as the admission plugins would.
func (k *Kubernetes) admit(name string, pod *corev1.PodSpec) *apierrors.StatusError {
	refuse := func(text string) *apierrors.StatusError {
		return apierrors.NewForbidden(corev1.Resource("pods"), name, errors.New(text))
	}
	pod.Containers[0].Resources = k.defaulted(pod.Containers[0].Resources)
	if account := cmp.Or(pod.ServiceAccountName, "default"); account != "default" {
		return refuse(fmt.Sprintf("error looking up service account %s/%s: serviceaccount %[2]q not found", Namespace, account))
	}
	if k.admission.Enforce != "" {
		return refuse("violates " + podSecurity(k.admission.Enforce))
	}
	for key, hard := range k.admission.Quota {
		amount, stated := charge(key, pod.Containers[0].Resources)
		switch amount.Add(k.used(key)); {
		case k.admission.Scoped:
		case !stated:
			return refuse(fmt.Sprintf("failed quota: compute: must specify %s", key))
		case amount.Cmp(hard) > 0:
			return refuse(fmt.Sprintf("exceeded quota: compute, limited: %s=%s", key, &hard))
		}
	}
	return nil
}

func (k *Kubernetes) defaulted(given corev1.ResourceRequirements) corev1.ResourceRequirements {
	requests := corev1.ResourceList{}
	for _, source := range []corev1.ResourceList{k.admission.DefaultRequest, given.Limits, given.Requests} {
		maps.Copy(requests, source)
	}
	return corev1.ResourceRequirements{Requests: requests, Limits: given.Limits}
}

func charge(key corev1.ResourceName, r corev1.ResourceRequirements) (resource.Quantity, bool) {
	kind, name, _ := strings.Cut(string(key), ".")
	amount, stated := map[string]corev1.ResourceList{"pods": {"": resource.MustParse("1")}, "requests": r.Requests, "limits": r.Limits}[kind][corev1.ResourceName(name)]
	return amount.DeepCopy(), stated
}

func (k *Kubernetes) used(key corev1.ResourceName) (total resource.Quantity) {
	for _, w := range k.workloads {
		amount, _ := charge(key, k.defaulted(w.Resources))
		amount.Mul(int64(w.pods))
		total.Add(amount)
	}
	return total
}

func writeList[T any](w http.ResponseWriter, kind, version string, items []T) {
	writeJSON(w, http.StatusOK, struct {
		metav1.TypeMeta
		Items []T `json:"items"`
	}{metav1.TypeMeta{Kind: kind + "List", APIVersion: version}, items})
}

func (k *Kubernetes) core() {
	const path = "/api/v1/namespaces/{namespace}"
	k.mux.HandleFunc("GET "+path, k.authorize("", "get", "namespaces", func(w http.ResponseWriter, _ *http.Request) {
		writeJSON(w, http.StatusOK, corev1.Namespace{TypeMeta: metav1.TypeMeta{Kind: "Namespace", APIVersion: "v1"}, ObjectMeta: metav1.ObjectMeta{
			Name: Namespace, UID: k.uid("namespaces", Namespace), Annotations: k.annotations,
			Labels: map[string]string{"pod-security.kubernetes.io/enforce": cmp.Or(k.admission.Enforce, "privileged")},
		}})
	}))
	k.mux.HandleFunc("GET "+path+"/{resource}", k.authorize("", "list", "", k.listCore))
	k.mux.HandleFunc("POST "+path+"/{resource}", k.authorize("", "create", "", k.createPod))
}

func (k *Kubernetes) listCore(w http.ResponseWriter, r *http.Request) {
	switch r.PathValue("resource") {
	case "pods":
		pods, _ := k.pods()
		writeList(w, "Pod", "v1", pods)
	case "events":
		_, events := k.pods()
		writeList(w, "Event", "v1", events)
	case "serviceaccounts":
		writeList(w, "ServiceAccount", "v1", []corev1.ServiceAccount{{ObjectMeta: metav1.ObjectMeta{Name: "default"}}})
	case "limitranges":
		item := corev1.LimitRangeItem{Type: corev1.LimitTypeContainer, DefaultRequest: k.admission.DefaultRequest}
		writeList(w, "LimitRange", "v1", []corev1.LimitRange{{Spec: corev1.LimitRangeSpec{Limits: []corev1.LimitRangeItem{item}}}})
	case "resourcequotas":
		quota := corev1.ResourceQuota{ObjectMeta: metav1.ObjectMeta{Name: "compute"}}
		quota.Spec.Hard, quota.Status.Hard, quota.Status.Used = k.admission.Quota, k.admission.Quota, corev1.ResourceList{}
		for key := range quota.Spec.Hard {
			quota.Status.Used[key] = k.used(key)
		}
		if k.admission.Scoped {
			quota.Spec.Scopes = []corev1.ResourceQuotaScope{corev1.ResourceQuotaScopePriorityClass}
		}
		writeList(w, "ResourceQuota", "v1", []corev1.ResourceQuota{quota})
	default:
		fail(w, apierrors.NewNotFound(corev1.Resource(r.PathValue("resource")), ""))
	}
}

// pods returns every pod, and the warnings about those that exist and those that do not.
func (k *Kubernetes) pods() (pods []corev1.Pod, events []corev1.Event) {
	warn := func(uid types.UID, reason, message string) {
		events = append(events, corev1.Event{Type: corev1.EventTypeWarning, InvolvedObject: corev1.ObjectReference{UID: uid}, Reason: reason, Message: message})
	}
	add := func(name string, labels map[string]string, spec corev1.PodSpec) {
		pod := corev1.Pod{ObjectMeta: metav1.ObjectMeta{Name: name, UID: k.uid("pods", name), Labels: labels}, Spec: spec}
		pod.Status.Phase = corev1.PodPending
		switch stall := k.stalls[spec.Containers[0].Image]; stall.Reason {
		case "":
			pod.Status.Phase = corev1.PodRunning
		case corev1.PodReasonUnschedulable:
			pod.Status.Conditions = []corev1.PodCondition{{Type: corev1.PodScheduled, Status: corev1.ConditionFalse, Reason: stall.Reason, Message: stall.Message}}
		case "FailedMount":
			warn(pod.UID, stall.Reason, stall.Message)
			stall = corev1.ContainerStateWaiting{Reason: "ContainerCreating"}
			fallthrough
		default:
			pod.Status.ContainerStatuses = []corev1.ContainerStatus{{Name: spec.Containers[0].Name, State: corev1.ContainerState{Waiting: &stall}}}
		}
		pods = append(pods, pod)
	}
	for _, w := range k.workloads {
		for i := range w.pods {
			add(fmt.Sprint(w.Name, "-", i), w.template().Labels, w.template().Spec)
		}
		if w.refusal != "" && w.Resource == "statefulsets" { // A Deployment's is about its ReplicaSet.
			warn(w.uid, "FailedCreate", w.refusal)
		}
	}
	for _, job := range k.jobs {
		if job.Status.Active > 0 {
			add(job.Name+"-pod", job.Spec.Selector.MatchLabels, job.Spec.Template.Spec)
		} else if err := k.admit(job.Name, job.Spec.Template.Spec.DeepCopy()); err != nil {
			warn(job.UID, "FailedCreate", "Error creating: "+err.Error())
		}
	}
	return pods, events
}

func (k *Kubernetes) createPod(w http.ResponseWriter, r *http.Request) {
	var pod corev1.Pod
	err := json.NewDecoder(r.Body).Decode(&pod)
	if err != nil || len(pod.Spec.Containers) == 0 || pod.Name+pod.GenerateName == "" || r.URL.Query().Get("dryRun") != metav1.DryRunAll {
		fail(w, apierrors.NewBadRequest("the stand-in takes only the dry run of a pod with a name and a container"))
		return
	}
	for _, mount := range pod.Spec.Containers[0].VolumeMounts {
		if !slices.ContainsFunc(pod.Spec.Volumes, func(v corev1.Volume) bool { return v.Name == mount.Name }) {
			fail(w, apierrors.NewBadRequest("spec.containers[0].volumeMounts: Not found: "+mount.Name))
			return
		}
	}
	pod.Name = cmp.Or(pod.Name, pod.GenerateName+strings.ToLower(rand.Text()[:5]))
	if err := k.admit(pod.Name, &pod.Spec); err != nil {
		fail(w, err)
		return
	}
	pod.Kind, pod.APIVersion = "Pod", "v1"
	writeJSON(w, http.StatusCreated, pod)
}
