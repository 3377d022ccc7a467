package actions_test

import (
	"encoding/json"
	"errors"
	"os"
	"strings"
	"testing"

	"failover-monitor/actions"
	"failover-monitor/actions/kubernetes"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

// after runs the bench's plan with what an earlier run has kept.
func (b *bench) after(t *testing.T, earlier actions.Run, from, to string) actions.Run {
	t.Helper()
	run := actions.Run{From: from, To: to, Kept: earlier.Kept}
	run.Begin(b.Plan)
	run, err := b.Execute(t.Context(), run)
	expect.OK(t, err)
	return run
}

// restorer returns a bench for the step's way back.
func (b *bench) restorer() *bench {
	back := newBench(b.Plan[0].Step.(actions.Restorer).Restore())
	back.Plan[0].Timeout = b.Plan[0].Timeout
	return back
}

func wayBack(run actions.Run) actions.Move {
	return actions.Move{From: "west", To: "east", Kept: run.Kept["prepare"]}
}

// failBack is the step's whole part in a failback.
func (b *bench) failBack(t *testing.T, failover actions.Run) actions.Run {
	t.Helper()
	return b.restorer().after(t, b.after(t, failover, "west", "east"), "west", "east")
}

func scaleOf(w standin.Workload) [3]int32 {
	return [3]int32{w.Replicas, w.AutoscalerFloor, w.AutoscalerCeiling}
}

func TestKubernetesPutsBackWhatItRaised(t *testing.T) {
	east, west, b := clusters(t, kubernetes.Settings{Replicas: 4})
	grantKube(t, west, releasedKubeGrants...)
	grantKube(t, east, releasedKubeGrants...)
	api := standin.Workload{Resource: "deployments", Name: "api", AutoscalerFloor: 1, AutoscalerCeiling: 2}
	west.Put(api, standin.Workload{Resource: "deployments", Name: "batch", Replicas: 1})
	east.Put(api)
	west.Inject(standin.LoseReply, "PATCH", 2)
	run := b.run(t)
	expect.Equal(t, statuses(run), "complete: done")

	// An autoscaler has raised one since, and a person another. A later run raises again what was lowered.
	api.Replicas, api.AutoscalerFloor, api.AutoscalerCeiling = 9, 4, 9
	west.Put(api, standin.Workload{Resource: "deployments", Name: "cache", Replicas: 7}, standin.Workload{Resource: "deployments", Name: "batch", Replicas: 3})
	run = b.after(t, run, "east", "west")
	west.Put(standin.Workload{Resource: "statefulsets", Name: "search", Incarnation: "2", Replicas: 6})

	plan := b.restorer().plan(t, wayBack(run))
	expect.Has(t, plan.Changes, "at west, production/deployment/api: replicas 9 -> 0", "maxReplicas 9 -> 2, minReplicas 4 -> 1")
	expect.Has(t, plan.Facts, "statefulset/search at west has been deleted or made anew")
	expect.Equal(t, west.Get("api").Replicas, 9)
	run = b.failBack(t, run)
	expect.Equal(t, statuses(run), "complete: done")
	expect.Equal(t, ready(west), [4]int32{0, 1, 7, 6})
	expect.Equal(t, scaleOf(west.Get("api")), [3]int32{0, 1, 2})
	expect.Equal(t, ready(east), [4]int32{4, 4, 5, 4})
	expect.Equal(t, scaleOf(east.Get("api")), [3]int32{4, 4, 4})
	expect.Equal(t, b.restorer().plan(t, wayBack(run)).Changes, nil)
}

func TestKubernetesLowersAFloorBeforeItsCount(t *testing.T) {
	_, west, b := clusters(t, kubernetes.Settings{Workloads: map[string]int{"api": 4}})
	west.Put(standin.Workload{Resource: "deployments", Name: "api", Replicas: 1, AutoscalerFloor: 1, AutoscalerCeiling: 9})
	run := b.run(t)
	scaled := west.Count("/scale")
	expect.Equal(t, statuses(b.restorer().after(t, run, "west", "east")), "complete: done")
	expect.Equal(t, scaleOf(west.Get("api")), [3]int32{1, 1, 9})
	expect.Equal(t, west.Count("/scale"), scaled+1)
}

func TestKubernetesRaisesNothingThatItCouldNotKeep(t *testing.T) {
	_, west, b := clusters(t, kubernetes.Settings{Replicas: 1})
	move := toWest
	move.Note = func(...actions.Note) {}
	move.Keep = func(string, json.RawMessage) error { return errors.New("disk full") }
	expect.Has(t, b.Plan[0].Step.Apply(t.Context(), move), "disk full")
	expect.Equal(t, west.Count("PATCH"), 0)

	expect.Equal(t, statuses(b.restorer().run(t)), "complete: done")
	expect.Equal(t, west.Count("PATCH"), 0)
}

func TestKubernetesNeverScalesDownTheOnlyCluster(t *testing.T) {
	service, site := cluster(t, `{"token": "token"}`)
	b := benchFor(t, &kubernetes.Settings{Namespace: standin.Namespace, Replicas: 1}, site, kubeSite(t, service, `{"token": "token"}`))
	run := b.run(t)
	expect.Equal(t, causes(t, b.restorer().plan(t, wayBack(run))), []string{"one-cluster"})
	expect.Has(t, b.restorer().after(t, run, "west", "east").Steps[0], "Status:failed", "one cluster")
	expect.Equal(t, ready(service), [4]int32{1, 1, 5, 1})
}

func TestKubernetesReadsAndWritesTheStoredFormOfWhatItKept(t *testing.T) {
	_, west, b := clusters(t, kubernetes.Settings{Workloads: map[string]int{"api": 4}})
	west.Put(standin.Workload{Resource: "deployments", Name: "api", AutoscalerFloor: 1, AutoscalerCeiling: 2})
	fixture, err := os.ReadFile("../testdata/kept/v1/kubernetes.json")
	expect.OK(t, err)
	stored := strings.ReplaceAll(strings.Join(strings.Fields(string(fixture)), ""), "UID", string(west.Get("api").UID()))
	run := b.run(t)
	expect.Equal(t, string(run.Kept["prepare"]["west"]), stored)

	run.Kept["prepare"]["west"] = json.RawMessage(strings.Replace(stored, `"version":1`, `"version":2`, 1))
	expect.Has(t, b.restorer().after(t, run, "west", "east").Steps[0], "Status:failed", "later release")
	run.Kept["prepare"]["west"] = json.RawMessage(stored)
	expect.Equal(t, statuses(b.restorer().after(t, run, "west", "east")), "complete: done")
	expect.Equal(t, scaleOf(west.Get("api")), [3]int32{0, 1, 2})
}
