package standin

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	appsv1 "k8s.io/api/apps/v1"
	autoscalingv2 "k8s.io/api/autoscaling/v2"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/version"
)

var kindOf = map[string]string{"deployments": "Deployment", "statefulsets": "StatefulSet"}

// object has the fields that Deployments and StatefulSets share.
type object struct {
	metav1.TypeMeta
	Metadata metav1.ObjectMeta `json:"metadata"`
	Spec     struct {
		Replicas int32                          `json:"replicas"`
		Template corev1.PodTemplateSpec         `json:"template"`
		Selector metav1.LabelSelector           `json:"selector"`
		Paused   bool                           `json:"paused,omitempty"`
		Claims   []corev1.PersistentVolumeClaim `json:"volumeClaimTemplates,omitempty"`
	} `json:"spec"`
	Status struct {
		ObservedGeneration int64                        `json:"observedGeneration"`
		Replicas           int32                        `json:"replicas,omitempty"`
		ReadyReplicas      int32                        `json:"readyReplicas,omitempty"`
		Conditions         []appsv1.DeploymentCondition `json:"conditions,omitempty"`
	} `json:"status"`
}

type objectList struct {
	metav1.TypeMeta
	Metadata metav1.ListMeta `json:"metadata"`
	Items    []object        `json:"items"`
}

func (w Workload) object() object {
	o := object{TypeMeta: metav1.TypeMeta{Kind: kindOf[w.Resource], APIVersion: "apps/v1"}, Metadata: w.meta()}
	o.Spec.Replicas, o.Spec.Template, o.Spec.Paused = w.Replicas, w.template(), w.Paused
	o.Spec.Selector.MatchLabels = o.Spec.Template.Labels
	if w.Resource == "statefulsets" {
		o.Spec.Claims = []corev1.PersistentVolumeClaim{{ObjectMeta: metav1.ObjectMeta{Name: "data"}}}
		o.Spec.Template.Spec.Containers[0].VolumeMounts = []corev1.VolumeMount{{Name: "data", MountPath: "/data"}}
	} else if w.refusal != "" { // A StatefulSet tells of it only in an event.
		o.Status.Conditions = []appsv1.DeploymentCondition{{Type: appsv1.DeploymentReplicaFailure, Status: corev1.ConditionTrue, Reason: "FailedCreate", Message: w.refusal}}
	}
	o.Status.ObservedGeneration, o.Status.Replicas, o.Status.ReadyReplicas = w.generation, w.pods, w.Ready()
	return o
}

func (w Workload) template() corev1.PodTemplateSpec {
	return corev1.PodTemplateSpec{
		ObjectMeta: metav1.ObjectMeta{Labels: map[string]string{"app": w.Name}},
		Spec:       corev1.PodSpec{ServiceAccountName: w.ServiceAccount, Containers: []corev1.Container{{Name: w.Name, Image: w.Image, Resources: w.Resources}}},
	}
}

func listOf(resource string, workloads []*Workload) objectList {
	list := objectList{TypeMeta: metav1.TypeMeta{Kind: kindOf[resource] + "List", APIVersion: "apps/v1"}, Items: []object{}}
	for _, w := range workloads {
		list.Items = append(list.Items, w.object())
	}
	return list
}

// writeTable answers kubectl's request for a table, and reports whether it was one.
func writeTable(w http.ResponseWriter, r *http.Request, workloads []*Workload) bool {
	if !strings.Contains(r.Header.Get("Accept"), "as=Table") {
		return false
	}
	table := metav1.Table{
		TypeMeta:          metav1.TypeMeta{Kind: "Table", APIVersion: "meta.k8s.io/v1"},
		ColumnDefinitions: []metav1.TableColumnDefinition{{Name: "Name", Type: "string", Format: "name"}, {Name: "Ready", Type: "string"}},
	}
	for _, workload := range workloads {
		raw, _ := json.Marshal(workload.object())
		row := metav1.TableRow{Object: runtime.RawExtension{Raw: raw}}
		row.Cells = append(row.Cells, workload.Name, fmt.Sprintf("%d/%d", workload.Ready(), workload.Replicas))
		table.Rows = append(table.Rows, row)
	}
	writeJSON(w, http.StatusOK, table)
	return true
}

func (w *Workload) autoscaler() autoscalingv2.HorizontalPodAutoscaler {
	return autoscalingv2.HorizontalPodAutoscaler{
		TypeMeta:   metav1.TypeMeta{Kind: "HorizontalPodAutoscaler", APIVersion: "autoscaling/v2"},
		ObjectMeta: metav1.ObjectMeta{Name: w.Name, Namespace: Namespace, UID: w.uid + "-autoscaler", Labels: w.Labels, Annotations: w.autoscalerAnnotations},
		Spec: autoscalingv2.HorizontalPodAutoscalerSpec{
			ScaleTargetRef: autoscalingv2.CrossVersionObjectReference{Kind: kindOf[w.Resource], Name: w.Name},
			MinReplicas:    new(w.AutoscalerFloor), MaxReplicas: max(w.AutoscalerFloor, w.AutoscalerCeiling),
		},
	}
}

func (k *Kubernetes) autoscalers(w http.ResponseWriter, _ *http.Request) {
	list := autoscalingv2.HorizontalPodAutoscalerList{TypeMeta: metav1.TypeMeta{Kind: "HorizontalPodAutoscalerList", APIVersion: "autoscaling/v2"}}
	for _, workload := range k.workloads {
		if workload.AutoscalerFloor > 0 {
			list.Items = append(list.Items, workload.autoscaler())
		}
	}
	writeJSON(w, http.StatusOK, list)
}

func (k *Kubernetes) patchAutoscaler(w http.ResponseWriter, r *http.Request) {
	for _, workload := range k.workloads {
		if workload.Name != r.PathValue("name") || workload.AutoscalerFloor == 0 {
			continue
		}
		a := workload.autoscaler()
		var ok bool
		if a.Annotations, ok = readPatch(w, r, a.UID, a.Annotations, &a.Spec); !ok {
			return
		}
		if *a.Spec.MinReplicas < 1 || *a.Spec.MinReplicas > a.Spec.MaxReplicas {
			fail(w, apierrors.NewBadRequest("spec.minReplicas must be from 1 to spec.maxReplicas"))
			return
		}
		if !r.URL.Query().Has("dryRun") {
			workload.AutoscalerFloor, workload.AutoscalerCeiling, workload.autoscalerAnnotations = *a.Spec.MinReplicas, a.Spec.MaxReplicas, a.Annotations
		}
		writeJSON(w, http.StatusOK, a)
		return
	}
	fail(w, apierrors.NewNotFound(autoscalingv2.Resource("horizontalpodautoscalers"), r.PathValue("name")))
}

func constant[T any](body T) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, http.StatusOK, body) }
}

// discovery serves what kubectl reads to turn "deploy" into a path.
func (k *Kubernetes) discovery() {
	resources := func(groupVersion string, list ...metav1.APIResource) http.HandlerFunc {
		return constant(metav1.APIResourceList{TypeMeta: metav1.TypeMeta{Kind: "APIResourceList", APIVersion: "v1"}, GroupVersion: groupVersion, APIResources: list})
	}
	var apps []metav1.APIResource
	for resource, short := range map[string]string{"deployments": "deploy", "statefulsets": "sts"} {
		apps = append(apps,
			metav1.APIResource{
				Name: resource, SingularName: strings.ToLower(kindOf[resource]), Kind: kindOf[resource], Namespaced: true,
				ShortNames: []string{short}, Verbs: []string{"get", "list"},
			},
			metav1.APIResource{Name: resource + "/scale", Kind: "Scale", Group: "autoscaling", Version: "v1", Namespaced: true, Verbs: []string{"get", "patch", "update"}})
	}
	v1 := metav1.GroupVersionForDiscovery{GroupVersion: "apps/v1", Version: "v1"}
	k.mux.Handle("GET /version", constant(version.Info{Major: "1", Minor: "32", GitVersion: "v1.32.0"}))
	k.mux.Handle("GET /api", constant(metav1.APIVersions{TypeMeta: metav1.TypeMeta{Kind: "APIVersions"}, Versions: []string{"v1"}}))
	k.mux.Handle("GET /api/v1", resources("v1", metav1.APIResource{Name: "namespaces", Kind: "Namespace", Verbs: []string{}}))
	k.mux.Handle("GET /apis", constant(metav1.APIGroupList{
		TypeMeta: metav1.TypeMeta{Kind: "APIGroupList", APIVersion: "v1"},
		Groups:   []metav1.APIGroup{{Name: "apps", Versions: []metav1.GroupVersionForDiscovery{v1}, PreferredVersion: v1}},
	}))
	k.mux.Handle("GET /apis/apps/v1", resources("apps/v1", apps...))
}
