package kube

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"failover-monitor/actions"
	"failover-monitor/internal/remote"
)

// rules is what can be read of a namespace's terms for a new pod.
type rules struct {
	// quotas are those that count every pod, and scoped names the others.
	quotas   []corev1.ResourceQuota
	scoped   []string
	ranges   []corev1.LimitRange
	accounts []corev1.ServiceAccount
}

func (n Namespace) rules(ctx context.Context) (r rules, err error) {
	var quotas []corev1.ResourceQuota
	err = remote.Together(func() (err error) {
		quotas, err = List[corev1.ResourceQuota](ctx, n, core, "resourcequotas", metav1.ListOptions{})
		return err
	}, func() (err error) {
		r.ranges, err = List[corev1.LimitRange](ctx, n, core, "limitranges", metav1.ListOptions{})
		return err
	}, func() (err error) {
		r.accounts, err = List[corev1.ServiceAccount](ctx, n, core, "serviceaccounts", metav1.ListOptions{})
		return err
	})
	for _, quota := range quotas {
		if len(quota.Spec.Scopes) > 0 || quota.Spec.ScopeSelector != nil {
			r.scoped = append(r.scoped, quota.Name)
		} else {
			r.quotas = append(r.quotas, quota)
		}
	}
	return r, err
}

// defaulted returns the pod as the server would complete it: a request is the container's own limit, or else a limit range's default.
func (r rules) defaulted(template corev1.PodSpec) *corev1.PodSpec {
	pod := template.DeepCopy()
	for _, containers := range [][]corev1.Container{pod.InitContainers, pod.Containers} {
		for i, c := range containers {
			requests, limits := corev1.ResourceList{}, corev1.ResourceList{}
			for _, limitRange := range r.ranges {
				for _, item := range limitRange.Spec.Limits {
					maps.Copy(requests, item.DefaultRequest)
					maps.Copy(limits, item.Default)
				}
			}
			maps.Copy(limits, c.Resources.Limits)
			maps.Copy(requests, c.Resources.Limits)
			maps.Copy(requests, c.Resources.Requests)
			containers[i].Resources = corev1.ResourceRequirements{Requests: requests, Limits: limits}
		}
	}
	return pod
}

// refusal says why even one such pod would be refused, or is empty.
func (r rules) refusal(pod corev1.PodSpec) string {
	account := cmp.Or(pod.ServiceAccountName, "default")
	if !slices.ContainsFunc(r.accounts, func(a corev1.ServiceAccount) bool { return a.Name == account }) {
		return "there is no ServiceAccount " + account
	}
	for _, quota := range r.quotas {
		for _, key := range slices.Sorted(maps.Keys(quota.Status.Hard)) {
			for _, c := range slices.Concat(pod.InitContainers, pod.Containers) {
				_, name := split(key)
				if _, set := amount(c.Resources, key); !set && pod.Resources == nil && (name == corev1.ResourceCPU || name == corev1.ResourceMemory) {
					return fmt.Sprintf("the quota %s needs every container to state %s, and %s does not", quota.Name, key, c.Name)
				}
			}
		}
	}
	return ""
}

// split reads a quota's key, such as "limits.cpu". A bare "cpu" means requests.
func split(key corev1.ResourceName) (limit bool, name corev1.ResourceName) {
	text, limit := strings.CutPrefix(string(key), "limits.")
	return limit, corev1.ResourceName(strings.TrimPrefix(text, "requests."))
}

func amount(r corev1.ResourceRequirements, key corev1.ResourceName) (resource.Quantity, bool) {
	limit, name := split(key)
	list := r.Requests
	if limit {
		list = r.Limits
	}
	value, set := list[name]
	return value.DeepCopy(), set
}

// charge is what one pod counts against a quota's key.
func charge(pod corev1.PodSpec, key corev1.ResourceName) resource.Quantity {
	if key == corev1.ResourcePods || key == "count/pods" {
		return *resource.NewQuantity(1, resource.DecimalSI)
	}
	if whole, set := amount(*cmp.Or(pod.Resources, new(corev1.ResourceRequirements)), key); set {
		return whole
	}
	// An init container has ended before the next starts, unless it is a sidecar.
	var running, peak resource.Quantity
	for i, c := range slices.Concat(pod.InitContainers, pod.Containers) {
		now, _ := amount(c.Resources, key)
		if now.Add(running); now.Cmp(peak) > 0 {
			peak = now
		}
		if i >= len(pod.InitContainers) || (c.RestartPolicy != nil && *c.RestartPolicy == corev1.ContainerRestartPolicyAlways) {
			running = now
		}
	}
	return peak
}

// overQuota adds up all the pods, which a dry run of one cannot.
func (n Namespace) overQuota(quotas []corev1.ResourceQuota, demands []Demand) (findings []actions.Finding) {
	for _, quota := range quotas {
		for _, key := range slices.Sorted(maps.Keys(quota.Status.Hard)) {
			var more resource.Quantity
			for _, d := range demands {
				each := charge(d.Template.Spec, key)
				each.Mul(int64(d.Pods))
				more.Add(each)
			}
			used, hard, total := quota.Status.Used[key], quota.Status.Hard[key], more.DeepCopy()
			if total.Add(used); !more.IsZero() && total.Cmp(hard) > 0 {
				findings = append(findings, actions.Finding{
					Cause: fmt.Sprintf("quota/%s/%s", quota.Name, key),
					Text:  fmt.Sprintf("the quota %s at %s has %s of %s %s in use, and the step needs %s more", quota.Name, n.Site, &used, &hard, key, &more),
					Cure:  fmt.Sprintf("Raise its %s in the namespace %s to %s or more.", key, n.Name, &total),
				})
			}
		}
	}
	return findings
}
