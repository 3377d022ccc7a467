package kube

import (
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"

	"failover-monitor/internal/lab/expect"
)

func TestWhatAPodCountsAgainstAQuota(t *testing.T) {
	type containers = []corev1.Container
	cores := func(n string) corev1.Container {
		return corev1.Container{Resources: corev1.ResourceRequirements{Requests: corev1.ResourceList{"cpu": resource.MustParse(n)}}}
	}
	sidecar := cores("2")
	sidecar.RestartPolicy = new(corev1.ContainerRestartPolicyAlways)
	for want, pod := range map[string]corev1.PodSpec{
		"1500m": {Containers: containers{cores("1"), cores("500m")}},
		"4":     {InitContainers: containers{cores("4"), cores("3")}, Containers: containers{cores("1")}},
		"3":     {InitContainers: containers{cores("1"), sidecar}, Containers: containers{cores("1")}},
		"7":     {InitContainers: containers{sidecar, cores("5")}, Containers: containers{cores("1")}},
		"8":     {Resources: new(cores("8").Resources), Containers: containers{cores("1")}},
	} {
		for key, want := range map[corev1.ResourceName]string{"cpu": want, "requests.cpu": want, "limits.cpu": "0", "count/pods": "1", "secrets": "0"} {
			expect.Equal(t, new(charge(pod, key)).String(), want)
		}
	}
}
