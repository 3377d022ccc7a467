package kubernetes

import (
	"slices"
	"strings"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"failover-monitor/actions/internal/kube"
)

// workload is a Deployment, a StatefulSet or a Rollout.
type workload struct {
	object
	// replicas is how many pods it asks for, and pods how many exist.
	replicas, pods int
	// ready is zero until the controller has seen the current spec.
	ready    int
	template corev1.PodTemplateSpec
	selector *metav1.LabelSelector
	deleting bool
	// paused, rolledOut and refusal are a Deployment's. One that has rolled out keeps a ReplicaSet.
	paused, rolledOut bool
	refusal           string
	// borrows names the Deployment that is a Rollout's template, and lentTo is that Deployment's Rollout.
	borrows, lentTo string
	// invalid is what a Rollout's controller finds wrong with it.
	invalid string
	// autoscaler and scaled are the zero value if there is none.
	autoscaler autoscaler
	scaled     *scaledObject
	// changes are what it lacks, in their order.
	changes []change
	denied  []denial
}

// names returns those that the settings may know it by: its own two, and then its template's.
func (w workload) names() []string {
	if w.borrows == "" {
		return []string{w.String(), w.meta.Name}
	}
	return []string{w.String(), w.meta.Name, key(deployments.Kind, w.borrows), w.borrows}
}

func newWorkload(resource kube.Resource, meta metav1.ObjectMeta, replicas *int32, observed int64, ready int32) workload {
	w := workload{replicas: 1, deleting: meta.DeletionTimestamp != nil}
	if replicas != nil {
		w.replicas = int(*replicas)
	}
	w.object = object{resource, meta, counts{replicasField: new(w.replicas)}}
	if observed >= meta.Generation {
		w.ready = int(ready)
	}
	return w
}

func fromDeployment(d appsv1.Deployment) workload {
	w := newWorkload(deployments, d.ObjectMeta, d.Spec.Replicas, d.Status.ObservedGeneration, d.Status.ReadyReplicas)
	w.pods, w.template, w.selector, w.paused = int(d.Status.Replicas), d.Spec.Template, d.Spec.Selector, d.Spec.Paused
	w.rolledOut = d.Annotations["deployment.kubernetes.io/revision"] != "" && (d.Spec.RevisionHistoryLimit == nil || *d.Spec.RevisionHistoryLimit > 0)
	for _, c := range d.Status.Conditions {
		if c.Type == appsv1.DeploymentReplicaFailure && c.Status == corev1.ConditionTrue {
			w.refusal = c.Message
		}
	}
	return w
}

func fromStatefulSet(s appsv1.StatefulSet) workload {
	w := newWorkload(statefulSets, s.ObjectMeta, s.Spec.Replicas, s.Status.ObservedGeneration, s.Status.ReadyReplicas)
	w.pods, w.template, w.selector = int(s.Status.Replicas), s.Spec.Template, s.Spec.Selector
	// The controller adds a volume for each claim, and a pod without them is invalid.
	for _, claim := range s.Spec.VolumeClaimTemplates {
		w.template.Spec.Volumes = slices.DeleteFunc(w.template.Spec.Volumes, func(v corev1.Volume) bool { return v.Name == claim.Name })
		w.template.Spec.Volumes = append(w.template.Spec.Volumes, corev1.Volume{Name: claim.Name, VolumeSource: corev1.VolumeSource{
			PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: claim.Name + "-" + s.Name + "-0"},
		}})
	}
	return w
}

func (w workload) images() string {
	var images []string
	for _, container := range w.template.Spec.Containers {
		images = append(images, container.Image)
	}
	slices.Sort(images)
	return strings.Join(images, ", ")
}

func (w workload) demand(pods int) kube.Demand {
	owner := metav1.OwnerReference{APIVersion: "apps/v1", Kind: "ReplicaSet", Name: w.meta.Name}
	if w.resource == statefulSets {
		owner.Kind = "StatefulSet"
	}
	return kube.Demand{For: w.String(), Owner: owner, Template: w.template, Pods: pods}
}
