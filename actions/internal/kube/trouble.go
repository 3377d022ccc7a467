package kube

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/types"

	"failover-monitor/actions"
	"failover-monitor/internal/remote"
)

// Glance is how long a run waits before it asks why, and how long it then waits for the answer.
// So asking costs nothing where pods start at once, and little where the answer hangs.
const Glance = time.Second

// Overdue reports whether the step has waited long enough to ask why.
func Overdue(move actions.Move) bool {
	return !slices.ContainsFunc(move.Run.Steps, func(s actions.StepRecord) bool { return s.Name == move.Step && time.Since(s.StartedAt) < Glance })
}

// Pods is what a namespace says about its pods. Where it could not be read, it says nothing.
type Pods struct {
	pods     []corev1.Pod
	warnings []corev1.Event
}

// Pods reads those that a label selector matches. With an error it still returns what it has read.
func (n Namespace) Pods(ctx context.Context, selector string) (p Pods, err error) {
	err = remote.Together(func() (err error) {
		p.pods, err = List[corev1.Pod](ctx, n, core, "pods", metav1.ListOptions{LabelSelector: selector, FieldSelector: "status.phase!=Succeeded,status.phase!=Failed"})
		return err
	}, func() (err error) {
		p.warnings, err = List[corev1.Event](ctx, n, core, "events", metav1.ListOptions{FieldSelector: "type=" + corev1.EventTypeWarning})
		return err
	})
	slices.SortStableFunc(p.warnings, func(a, b corev1.Event) int { return b.LastTimestamp.Compare(a.LastTimestamp.Time) })
	return p, err
}

// Refusal returns the cluster's latest words on refusing a pod to a StatefulSet or a Job. They outlast the refusal.
func (p Pods) Refusal(owner types.UID) string {
	for _, e := range p.warnings {
		if e.InvolvedObject.UID == owner && e.Reason == "FailedCreate" {
			return e.Message
		}
	}
	return ""
}

// lasting are the reasons for a container to wait that neither time, nor a new node, nor a promoted database cures.
var lasting = []string{"ErrImagePull", "ImagePullBackOff", "ErrImageNeverPull", "InvalidImageName", "CreateContainerConfigError"}

// Trouble returns the cluster's words on why a selected pod is not ready, and whether that will last.
func (p Pods) Trouble(selector *metav1.LabelSelector) (words string, lasts bool) {
	selected, err := metav1.LabelSelectorAsSelector(selector)
	if err != nil {
		return "", false
	}
	for _, pod := range p.pods {
		if pod.DeletionTimestamp != nil || !selected.Matches(labels.Set(pod.Labels)) {
			continue
		}
		if reason, message := p.reason(pod); reason != "" {
			text := strings.TrimSuffix("pod "+pod.Name+": "+reason+": "+message, ": ")
			if slices.Contains(lasting, reason) {
				return text, true
			}
			words = cmp.Or(words, text)
		}
	}
	return words, false
}

func (p Pods) reason(pod corev1.Pod) (reason, message string) {
	for _, c := range pod.Status.Conditions {
		if c.Type == corev1.PodReady && c.Status == corev1.ConditionTrue {
			return "", ""
		}
		if c.Type == corev1.PodScheduled && c.Status == corev1.ConditionFalse {
			return c.Reason, c.Message
		}
	}
	for _, c := range slices.Concat(pod.Status.InitContainerStatuses, pod.Status.ContainerStatuses) {
		if w := c.State.Waiting; w != nil && w.Reason != "ContainerCreating" && w.Reason != "PodInitializing" {
			return w.Reason, w.Message
		}
	}
	// A volume that will not mount, or a probe that fails, shows only here.
	for _, e := range p.warnings {
		if e.InvolvedObject.UID == pod.UID {
			return e.Reason, e.Message
		}
	}
	return "", ""
}
