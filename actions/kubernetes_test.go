package actions_test

import (
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/kubernetes"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

func cluster(t *testing.T, user string) (*standin.Kubernetes, actions.Site) {
	service := standin.NewKubernetes("token", "admin")
	service.Put(
		standin.Workload{Resource: "deployments", Name: "api", Labels: map[string]string{"tier": "web"}, StartUp: 150 * time.Millisecond},
		standin.Workload{Resource: "deployments", Name: "batch"},
		standin.Workload{Resource: "deployments", Name: "cache", Replicas: 5},
		standin.Workload{Resource: "statefulsets", Name: "search", Labels: map[string]string{"tier": "web"}})
	return service, kubeSite(t, service, user)
}

// kubeSite serves a cluster at a new address.
func kubeSite(t *testing.T, service *standin.Kubernetes, user string) actions.Site {
	server := httptest.NewTLSServer(service)
	t.Cleanup(server.Close)
	return kubeconfigFor(t, fmt.Sprintf(`{"server": %q, "insecure-skip-tls-verify": true}`, server.URL), user)
}

func kubeconfigFor(t *testing.T, cluster, user string) actions.Site {
	path := filepath.Join(t.TempDir(), "kubeconfig")
	expect.OK(t, os.WriteFile(path, fmt.Appendf(nil, `{"clusters": [{"name": "c", "cluster": %s}],
"users": [{"name": "u", "user": %s}], "contexts": [{"name": "site", "context": {"cluster": "c", "user": "u"}}]}`, cluster, user), 0o600))
	return actions.Site{Kubeconfig: path, Context: "site"}
}

func clusters(t *testing.T, settings kubernetes.Settings) (east, west *standin.Kubernetes, b *bench) {
	east, eastSite := cluster(t, `{"token": "token"}`)
	west, westSite := cluster(t, `{"token": "token"}`)
	settings.Namespace = standin.Namespace
	return east, west, benchFor(t, &settings, eastSite, westSite)
}

// signedIn returns a bench that reaches the standby's cluster as user.
func signedIn(t *testing.T, user string) *bench {
	_, eastSite := cluster(t, `{"token": "token"}`)
	_, westSite := cluster(t, user)
	return benchFor(t, &kubernetes.Settings{Namespace: standin.Namespace, Replicas: 1}, eastSite, westSite)
}

func ready(service *standin.Kubernetes) (counts [4]int32) {
	for i, name := range []string{"api", "batch", "cache", "search"} {
		counts[i] = service.Get(name).Ready()
	}
	return counts
}

func TestKubernetesScalesUpNeverDownAndWaits(t *testing.T) {
	for want, settings := range map[[4]int32]kubernetes.Settings{
		{1, 1, 5, 1}: {Replicas: 1},
		{2, 0, 5, 2}: {Replicas: 2, Selector: "tier=web"},
		{3, 0, 5, 4}: {Replicas: 1, Workloads: map[string]int{"api": 3, "batch": 0, "cache": 2, "statefulset/search": 4}},
	} {
		east, west, b := clusters(t, settings)
		expect.Has(t, b.plan(t, toWest).Changes, fmt.Sprintf("production/deployment/api: 0 -> %d", want[0]))
		expect.Equal(t, ready(west), [4]int32{0, 0, 5, 0})
		expect.Equal(t, statuses(b.run(t)), "complete: done")
		expect.Equal(t, ready(west), want)
		expect.Equal(t, east.Count(""), 0)
	}
}

func TestKubernetesFailures(t *testing.T) {
	_, west, b := clusters(t, kubernetes.Settings{Replicas: 1, Workloads: map[string]int{"typo": 1}})
	expect.Has(t, b.plan(t, toWest).Findings, "cannot find typo")
	expect.Has(t, b.run(t).Steps[0], "Status:failed", "cannot find typo")
	expect.Equal(t, ready(west), [4]int32{1, 1, 5, 1})

	_, _, b = clusters(t, kubernetes.Settings{Replicas: 1, Selector: "tier=none"})
	expect.Has(t, b.run(t).Steps[0], "Status:failed", "cannot find any Deployment or StatefulSet")

	_, west, b = clusters(t, kubernetes.Settings{Replicas: 1})
	west.Put(standin.Workload{Resource: "deployments", Name: "api", StartUp: time.Hour})
	b.Plan[0].Timeout = 2 * time.Second
	expect.Has(t, b.run(t).Steps[0], "Status:failed", "deployment/api (0 of 1 ready)")

	_, west, b = clusters(t, kubernetes.Settings{Replicas: 1})
	west.Revoke("patch")
	expect.Has(t, b.plan(t, toWest).Findings, "Warning:false", "forbidden", "grants/kubernetes.yaml")
}

func TestKubernetesFaults(t *testing.T) {
	t.Parallel()
	underFaults(t, []string{"GET", "PATCH"}, func(t *testing.T) (*standin.Service, *bench, func()) {
		_, west, b := clusters(t, kubernetes.Settings{Replicas: 2})
		return &west.Service, b, func() { expect.Equal(t, ready(west), [4]int32{2, 2, 5, 2}) }
	})
}

func TestKubernetesOutlivesAHungCredentialPlugin(t *testing.T) {
	// The plugin hangs until the test's folder is removed.
	plugin := fmt.Sprintf(`{"exec": {"apiVersion": "client.authentication.k8s.io/v1", "interactiveMode": "Never",
"command": "sh", "args": ["-c", "while [ -d %s ]; do sleep 0.1; done"]}}`, t.TempDir())
	b := signedIn(t, plugin)
	b.Plan[0].Timeout = 300 * time.Millisecond
	expect.Has(t, b.run(t).Steps[0], "Status:failed", "no answer in time")
}

func TestKubernetesSurveyFindsDriftAndRivals(t *testing.T) {
	east, west, b := clusters(t, kubernetes.Settings{Replicas: 2})
	expect.Equal(t, b.plan(t, checkWest).Findings, nil)

	east.Put(standin.Workload{Resource: "deployments", Name: "api", Image: "api:2", Replicas: 1}, standin.Workload{Resource: "deployments", Name: "new", Replicas: 1})
	west.Put(
		standin.Workload{Resource: "deployments", Name: "api", Image: "api:1", AutoscalerFloor: 1, Labels: map[string]string{"scaledobject.keda.sh/name": "api"}},
		standin.Workload{Resource: "deployments", Name: "batch", Labels: fluxLabels, ManagedFields: appliedByFlux})
	findings := b.plan(t, checkWest).Findings
	expect.Has(t, findings, "runs api:2 at east and would run api:1 at west", "deployment/new runs at east and is missing at west", "would revert /spec/replicas of deployment/batch", "scaled by KEDA")
	expect.Lacks(t, findings, "Warning:false", "Cause:}")
}

func TestKubernetesRaisesAnAutoscalersFloor(t *testing.T) {
	_, west, b := clusters(t, kubernetes.Settings{Replicas: 4})
	west.Put(
		standin.Workload{Resource: "deployments", Name: "api", AutoscalerFloor: 1, AutoscalerCeiling: 10},
		standin.Workload{Resource: "deployments", Name: "batch", AutoscalerFloor: 1, AutoscalerCeiling: 2},
		standin.Workload{Resource: "deployments", Name: "cache", AutoscalerFloor: 6})
	expect.Has(t, b.plan(t, toWest).Changes, "api: 0 -> 4, and the floor of its autoscaler 1 -> 4")
	expect.Equal(t, west.Get("api").AutoscalerFloor, 1)
	expect.Equal(t, statuses(b.run(t)), "complete: done")
	expect.Equal(t, ready(west), [4]int32{4, 4, 6, 4})
	expect.Equal(t, []int32{west.Get("api").AutoscalerCeiling, west.Get("batch").AutoscalerCeiling, west.Get("cache").AutoscalerFloor}, []int32{10, 4, 6})
}

func TestKubernetesMirrorsTheBaseline(t *testing.T) {
	east, west, b := clusters(t, kubernetes.Settings{Replicas: 1, Mirror: true, Workloads: map[string]int{"search": 2}})
	expect.Has(t, b.plan(t, toWest).Findings, "no counts to mirror")
	east.Put(standin.Workload{Resource: "deployments", Name: "api", Replicas: 7}, standin.Workload{Resource: "statefulsets", Name: "search", Replicas: 9})
	west.Put(standin.Workload{Resource: "deployments", Name: "only-here"})
	b.runFromBaseline(t)
	expect.Equal(t, ready(west), [4]int32{7, 0, 5, 2})
	expect.Equal(t, west.Get("only-here").Replicas, 1)
}
