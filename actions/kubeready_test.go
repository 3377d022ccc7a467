package actions_test

import (
	"cmp"
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"

	"failover-monitor/actions"
	"failover-monitor/actions/job"
	"failover-monitor/actions/kubernetes"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

func amounts(pairs ...string) corev1.ResourceList {
	list := corev1.ResourceList{}
	for pair := range slices.Chunk(pairs, 2) {
		list[corev1.ResourceName(pair[0])] = resource.MustParse(pair[1])
	}
	return list
}

func grantKube(t *testing.T, service *standin.Kubernetes, paths ...string) {
	var files [][]byte
	for _, path := range paths {
		data, err := os.ReadFile("../" + path)
		expect.OK(t, err)
		files = append(files, data)
	}
	service.Grant(files...)
}

var (
	releasedKubeGrants = []string{"testdata/grants/v1/kubernetes.yaml", "testdata/grants/v1/kubernetes-job.yaml"}
	dryRunKubeGrants   = []string{"grants/kubernetes.yaml", "grants/kubernetes-admission.yaml"}
)

// attemptOnce is one attempt of a run, and returns what it found or is waiting for.
func (b *bench) attemptOnce(t *testing.T) (string, error) {
	move := toWest
	move.Note = func(...actions.Note) {}
	move.Keep = func(string, json.RawMessage) error { return nil }
	move.Remember = func(memo string) error { move.Memo = memo; return nil }
	expect.OK(t, b.Plan[0].Step.Apply(t.Context(), move))
	return b.Plan[0].Step.Verify(t.Context(), move)
}

// Each case holds the verdict of check against what a run then meets.
func TestKubernetesFindsWhatKeepsPodsAway(t *testing.T) {
	type workload = standin.Workload
	type scaled = standin.ScaledObject
	const api, keda = "deployment/api", "autoscaling.keda.sh/"
	oneCore := corev1.ResourceRequirements{Requests: amounts("cpu", "1")}
	for name, c := range map[string]struct {
		api       workload
		admission standin.Admission
		stall     string
		grants    []string
		// cause and says are those of the one finding. The run is done if waits is empty.
		cause, says, waits string
	}{
		"nothing":              {},
		"nothing, by dry run":  {grants: dryRunKubeGrants},
		"a claim, by dry run":  {api: workload{Resource: "statefulsets"}, grants: dryRunKubeGrants},
		"created paused":       {api: workload{Paused: true, Unborn: true}, cause: "paused/" + api, says: "rollout resume", waits: "is paused"},
		"paused later":         {api: workload{Paused: true}, cause: "paused/" + api + "?", says: "release"},
		"being deleted":        {api: workload{Deleting: true}, cause: "deleting/" + api, waits: "being deleted"},
		"under the downscaler": {api: workload{Annotations: map[string]string{"downscaler/original-replicas": "2"}}, cause: "managed/" + api + "?", says: "kube-downscaler"},

		"no room for pods":    {admission: standin.Admission{Quota: amounts("pods", "6")}, cause: "quota/compute/pods", says: "2 more", waits: "exceeded quota"},
		"just room for pods":  {admission: standin.Admission{Quota: amounts("pods", "7")}},
		"a quota for others":  {admission: standin.Admission{Quota: amounts("pods", "0"), Scoped: true}},
		"no room for a set":   {api: workload{Resource: "statefulsets"}, admission: standin.Admission{Quota: amounts("pods", "0")}, cause: "quota/compute/pods", waits: "exceeded quota"},
		"room for one of two": {api: workload{Resources: oneCore}, admission: standin.Admission{Quota: amounts("requests.cpu", "1500m")}, cause: "quota/compute/requests.cpu", says: "1500m", waits: "exceeded quota"},
		"room for both":       {api: workload{Resources: oneCore}, admission: standin.Admission{Quota: amounts("requests.cpu", "2")}},
		"a limit as request": {
			api:       workload{Resources: corev1.ResourceRequirements{Limits: amounts("cpu", "1")}},
			admission: standin.Admission{Quota: amounts("requests.cpu", "1"), DefaultRequest: amounts("cpu", "1m")}, cause: "quota/compute/requests.cpu", waits: "exceeded quota",
		},
		"no request":               {admission: standin.Admission{Quota: amounts("requests.cpu", "8")}, cause: "refused/" + api, says: "requests.cpu", waits: "must specify"},
		"a default request":        {admission: standin.Admission{Quota: amounts("requests.cpu", "8"), DefaultRequest: amounts("cpu", "1")}},
		"no account":               {api: workload{ServiceAccount: "shop"}, cause: "refused/" + api, says: "ServiceAccount shop", waits: `"shop" not found`},
		"pod security, by dry run": {admission: standin.Admission{Enforce: "restricted"}, grants: dryRunKubeGrants, cause: "refused/" + api, says: "violates PodSecurity", waits: "violates PodSecurity"},
		"refused already":          {api: workload{Replicas: 1}, admission: standin.Admission{Enforce: "restricted"}, grants: releasedKubeGrants, cause: "refused/" + api, says: "violates PodSecurity", waits: "violates PodSecurity"},

		"no image":  {api: workload{Replicas: 1}, stall: "ImagePullBackOff", cause: "pods/" + api, says: "ImagePullBackOff: its words", waits: "ImagePullBackOff: its words"},
		"no secret": {api: workload{Replicas: 1}, stall: "CreateContainerConfigError", cause: "pods/" + api, waits: "its words"},
		"crashing":  {api: workload{Replicas: 1}, stall: "CrashLoopBackOff", cause: "pods/" + api + "?", waits: "its words"},
		"no node":   {stall: "Unschedulable", waits: "Unschedulable: its words"},
		"no volume": {stall: "FailedMount", waits: "FailedMount: its words"},

		"keda idle":             {api: workload{ScaledObject: &scaled{}}, cause: "keda/" + api, says: "minReplicaCount", waits: "ScaledObject api"},
		"keda idle on a set":    {api: workload{Resource: "statefulsets", ScaledObject: &scaled{}}, cause: "keda/statefulset/api", waits: "ScaledObject api"},
		"keda idle below floor": {api: workload{ScaledObject: &scaled{Min: new(int32(2)), Idle: new(int32(0))}}, cause: "keda/" + api, waits: "ScaledObject api"},
		"keda paused at zero":   {api: workload{ScaledObject: &scaled{Active: true, Annotations: map[string]string{keda + "paused-replicas": "0", keda + "paused": "false"}}}, cause: "keda/" + api, says: "paused-replicas", waits: "ScaledObject api"},
		"keda's ceiling":        {api: workload{ScaledObject: &scaled{Active: true, Max: new(int32(1))}}, cause: "keda/" + api, says: "maxReplicaCount", waits: "ScaledObject api"},
		"keda active":           {api: workload{ScaledObject: &scaled{Active: true}}, cause: "keda/" + api + "?"},
		"keda paused":           {api: workload{ScaledObject: &scaled{Annotations: map[string]string{keda + "paused": "true"}}}},
		"keda's floor":          {api: workload{ScaledObject: &scaled{Min: new(int32(2))}}},
	} {
		t.Run(name, func(t *testing.T) {
			_, west, b := clusters(t, kubernetes.Settings{Replicas: 2, Selector: "case"})
			if c.grants != nil {
				grantKube(t, west, c.grants...)
			}
			if c.stall != "" {
				west.Stall("api:1", c.stall, "its words")
			}
			west.Admit(c.admission)
			c.api.Resource, c.api.Name, c.api.Image, c.api.Labels = cmp.Or(c.api.Resource, "deployments"), "api", "api:1", map[string]string{"case": ""}
			west.Put(c.api)

			plan := b.plan(t, checkWest)
			expect.Equal(t, strings.Join(causes(t, plan), " "), c.cause)
			expect.Has(t, plan.Findings, c.says)
			expect.Has(t, plan.Unproven, "images")
			if _, err := b.attemptOnce(t); c.waits == "" {
				expect.OK(t, err)
			} else {
				expect.Has(t, err, "waiting for", c.waits)
			}
		})
	}
}

func TestKubernetesAddsUpEveryWorkloadAgainstAQuota(t *testing.T) {
	_, west, b := clusters(t, kubernetes.Settings{Replicas: 2})
	west.Admit(standin.Admission{Quota: amounts("pods", "10")})
	expect.Has(t, b.plan(t, checkWest).Findings, "Warning:false", "6 more", "5 of 10")

	// Neither an audit nor a run that goes well asks.
	asked := west.Count("/api/v1/namespaces/production/")
	west.Admit(standin.Admission{})
	west.Put(standin.Workload{Resource: "deployments", Name: "api"})
	b.plan(t, toWest)
	expect.Equal(t, statuses(b.run(t)), "complete: done")
	expect.Equal(t, west.Count("/api/v1/namespaces/production/"), asked)
}

func TestKubernetesSaysInARunWhyItWaits(t *testing.T) {
	t.Parallel()
	_, west, b := clusters(t, kubernetes.Settings{Replicas: 1})
	west.Stall("", "ErrImagePull", "no such host")
	var seen string
	b.Journal = onProgress{b, func(result string) {
		if seen == "" && strings.Contains(result, "pod api-0") {
			seen = result
			west.Put(standin.Workload{Resource: "deployments", Name: "api", Image: "a"}, standin.Workload{Resource: "deployments", Name: "batch", Image: "b"},
				standin.Workload{Resource: "statefulsets", Name: "search", Image: "c"})
		}
	}}
	expect.Equal(t, statuses(b.run(t)), "complete: done")
	expect.Has(t, seen, "deployment/api (0 of 1 ready", "ErrImagePull: no such host")
}

// onProgress calls do with what the journal shows of a step that is still trying.
type onProgress struct {
	*bench
	do func(result string)
}

func (o onProgress) Save(run actions.Run) error {
	if step := run.Steps[0]; step.Status == actions.Running && step.Result != "" {
		o.do(step.Result)
	}
	return o.bench.Save(run)
}

func TestKubernetesChecksThatCannotBeMadeAreNotProven(t *testing.T) {
	_, west, b := clusters(t, kubernetes.Settings{Replicas: 1})
	expect.Lacks(t, b.plan(t, checkWest).Unproven, "forbidden", "KEDA")
	expect.Equal(t, west.Count("POST /api/v1"), 0)

	west.Inject(standin.Lie, "resourcequotas", 1)
	west.Inject(standin.Fail, "scaledobjects", 1)
	plan := b.plan(t, checkWest)
	expect.Equal(t, plan.Findings, nil)
	expect.Has(t, plan.Unproven, "quota", "KEDA")
}

func TestTheReleasedKubernetesGrantsStillFailOver(t *testing.T) {
	_, west, b := clusters(t, kubernetes.Settings{Replicas: 1})
	grantKube(t, west, releasedKubeGrants...)
	plan := b.plan(t, checkWest)
	expect.Equal(t, plan.Findings, nil)
	expect.Has(t, plan.Unproven, "resourcequotas", "scaledobjects", "rollouts", "grants/kubernetes.yaml")
	expect.Equal(t, statuses(b.run(t)), "complete: done")

	west, b = restore(t, job.Settings{CronJob: "restore", StartTimeout: time.Nanosecond})
	grantKube(t, west, releasedKubeGrants...)
	plan = b.plan(t, checkWest)
	expect.Lacks(t, plan.Findings, "Warning:false")
	expect.Has(t, plan.Unproven, "resourcequotas", "grants/kubernetes-job.yaml")
	b.Journal = onWait{b, func() { west.EndJobs(batchv1.JobComplete) }}
	expect.Equal(t, statuses(b.run(t)), "complete: done")
}

func TestKubernetesFindsOneClusterWrittenTwice(t *testing.T) {
	service, site := cluster(t, `{"token": "token"}`)
	settings := &kubernetes.Settings{Namespace: standin.Namespace, Replicas: 1}
	b := benchFor(t, settings, site, site)
	expect.Equal(t, causes(t, b.plan(t, toWest)), []string{"one-cluster"})
	expect.Has(t, b.run(t).Steps[0], "Status:failed", "one cluster")

	// By another address, only the servers can tell. A run goes by what was seen before it.
	b = benchFor(t, settings, site, kubeSite(t, service, `{"token": "token"}`))
	expect.Equal(t, causes(t, b.plan(t, checkWest)), []string{"one-cluster"})
	expect.Has(t, b.runFromBaseline(t).Steps[0], "Status:failed", "one cluster")

	_, _, b = clusters(t, *settings)
	expect.Equal(t, statuses(b.runFromBaseline(t)), "complete: done")

	service.PutCronJob("restore", "restore:1")
	restoring := &job.Settings{Namespace: standin.Namespace, CronJob: "restore"}
	expect.Equal(t, causes(t, benchFor(t, restoring, site, kubeSite(t, service, `{"token": "token"}`)).plan(t, checkWest)), []string{"one-cluster?"})
	_, other := cluster(t, `{"token": "token"}`)
	expect.Equal(t, benchFor(t, restoring, other, site).plan(t, checkWest).Findings, nil)
}

// runFromBaseline is run, after the step has observed the healthy site.
func (b *bench) runFromBaseline(t *testing.T) actions.Run {
	run := actions.Run{From: "east", To: "west"}
	run.Begin(b.Plan)
	var err error
	run.Steps[0].Baseline, err = b.Plan[0].Step.(actions.Observer).Observe(t.Context(), "east")
	expect.OK(t, err)
	run, err = b.Execute(t.Context(), run)
	expect.OK(t, err)
	return run
}

func TestKubernetesWarnsOfFarFewerReplicas(t *testing.T) {
	east, _, b := clusters(t, kubernetes.Settings{Replicas: 2})
	east.Put(standin.Workload{Resource: "deployments", Name: "api", Replicas: 40}, standin.Workload{Resource: "deployments", Name: "batch", Replicas: 4})
	plan := b.plan(t, checkWest)
	expect.Equal(t, causes(t, plan), []string{"few/deployment/api?"})
	expect.Has(t, plan.Findings, "40 replicas at east", "2 at west", "mirror")
}

func TestKubernetesMirrorsAReleasedBaseline(t *testing.T) {
	_, _, b := clusters(t, kubernetes.Settings{Replicas: 1, Mirror: true})
	move := toWest
	move.Baseline = json.RawMessage(`{"deployment/api": 7}`)
	plan := b.plan(t, move)
	expect.Has(t, plan.Changes, "api: 0 -> 7")
	expect.Equal(t, plan.Findings, nil)

	// One from before mirror was set has no counts.
	_, _, plain := clusters(t, kubernetes.Settings{Replicas: 1})
	move.Baseline = plain.runFromBaseline(t).Steps[0].Baseline
	expect.Has(t, b.plan(t, move).Findings, "no counts to mirror")
}

func TestAJobsPodIsCheckedBeforehand(t *testing.T) {
	for name, c := range map[string]struct {
		admission standin.Admission
		want      []string
	}{
		"admitted":   {},
		"no room":    {standin.Admission{Quota: amounts("pods", "5")}, []string{"quota/compute/pods"}},
		"no request": {standin.Admission{Quota: amounts("limits.memory", "1Gi")}, []string{"refused/job"}},
		"enforced":   {standin.Admission{Enforce: "restricted"}, []string{"refused/job"}},
		"warned of":  {standin.Admission{Warn: "restricted"}, []string{"pod-security?"}},
	} {
		t.Run(name, func(t *testing.T) {
			west, b := restore(t, job.Settings{CronJob: "restore"})
			west.Admit(c.admission)
			expect.Equal(t, causes(t, b.plan(t, toWest)), c.want)
			expect.Equal(t, len(west.Jobs()), 0)
		})
	}
}

func TestAJobThatCannotStartSaysWhyAndGivesUp(t *testing.T) {
	t.Parallel()
	for says, spoil := range map[string]func(*testing.T, *standin.Kubernetes){
		"exceeded quota":              func(_ *testing.T, k *standin.Kubernetes) { k.Admit(standin.Admission{Quota: amounts("pods", "0")}) },
		"ImagePullBackOff: its words": func(_ *testing.T, k *standin.Kubernetes) { k.Stall("restore:1", "ImagePullBackOff", "its words") },
		"does not accept":             func(_ *testing.T, k *standin.Kubernetes) { k.SetToken("other") },
		"kubectl describe": func(t *testing.T, k *standin.Kubernetes) {
			k.Admit(standin.Admission{Enforce: "restricted"})
			grantKube(t, k, releasedKubeGrants...)
		},
	} {
		t.Run(says, func(t *testing.T) {
			t.Parallel()
			west, b := restore(t, job.Settings{CronJob: "restore", StartTimeout: time.Nanosecond})
			spoil(t, west)
			expect.Has(t, b.run(t).Steps[0], "Status:failed", says, "start_timeout")
		})
	}
}

func TestAJobThatMayYetStartIsWaitedFor(t *testing.T) {
	// A node may be on its way.
	west, b := restore(t, job.Settings{CronJob: "restore", StartTimeout: time.Nanosecond})
	west.Stall("restore:1", "Unschedulable", "0/3 nodes")
	refused, patient := restore(t, job.Settings{CronJob: "restore", StartTimeout: time.Hour})
	refused.Admit(standin.Admission{Quota: amounts("pods", "0")})
	for range 3 {
		for says, b := range map[string]*bench{"0/3 nodes": b, "exceeded quota": patient} {
			_, err := b.attemptOnce(t)
			expect.Has(t, err, "waiting for the Job", says)
			expect.Lacks(t, err, "start_timeout")
		}
	}
}

func TestKubernetesDoesNotKeepWaitingForAReasonThatHangs(t *testing.T) {
	t.Parallel()
	_, west, b := clusters(t, kubernetes.Settings{Replicas: 1})
	west.Stall("", "ErrImagePull", "no such host")
	west.Inject(standin.Hang, "/events", -1)
	for range 3 {
		_, err := b.attemptOnce(t)
		expect.Has(t, err, "waiting for")
	}
	expect.Equal(t, west.Count("/events") <= 1, true)
}
