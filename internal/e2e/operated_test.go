package e2e

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

// operatedRig has both servers under stand-in operators, and a role without pg_promote or ALTER SYSTEM.
type operatedRig struct {
	*rig
	easts, wests *lab.Operator
	step         []string
}

func newOperatedRig(t *testing.T, flavor lab.Flavor) operatedRig {
	r := operatedRig{rig: newRig(t, patient...)}
	var err error
	r.easts, r.wests, r.step, err = r.AddOperators(r.ctx, flavor)
	r.ok(err)
	t.Cleanup(func() {
		r.ok(r.easts.Err())
		r.ok(r.wests.Err())
	})
	expect.Equal(t, r.show(r.west, "has_function_privilege('failover', 'pg_promote(boolean, integer)', 'EXECUTE')"), "false")
	expect.Has(t, r.cli(1, "check"), "which would demote it again", `kind = "`+r.easts.Kind+`"`)
	r.use("")
	return r
}

// use configures the operator's step, with keys added to it and edits to the rest.
func (r operatedRig) use(keys string, edits ...string) {
	r.ok(r.Configure(slices.Concat([]string{r.step[0], r.step[1] + "\n" + keys}, brisk(edits...))...))
}

func (r operatedRig) watch() {
	r.start()
	r.healthy()
}

func (r operatedRig) fenced(o *lab.Operator) bool {
	return o.Object().GetAnnotations()["failover-monitor/fence"] != ""
}

// failedOver also waits for the restart that may follow a promotion.
func (r operatedRig) failedOver() {
	r.t.Helper()
	r.state("failed_over")
	r.ok(r.wests.Err())
	r.movedTo(r.west)
}

// moveUnderLoad moves production away from a site by CloudNativePG's tokens, and fails if a write is lost.
func (r operatedRig) moveUnderLoad(from *lab.Site, command ...string) string {
	r.t.Helper()
	client := r.stubborn(from)
	output := r.order(0, command...)
	r.ok(errors.Join(r.easts.Err(), r.wests.Err()))
	expect.Equal(r.t, r.lost(client, r.Other(from)), 0)
	r.writes(r.Other(from))
	r.follows(from)

	former, next := r.easts, r.wests
	if from == r.west {
		former, next = next, former
	}
	status := func(o *lab.Operator, key string) string {
		value, _ := o.Object().Object["status"].(map[string]any)[key].(string)
		return value
	}
	expect.Equal(r.t, status(former, "demotionToken") != "", true)
	expect.Equal(r.t, status(next, "lastPromotionToken"), status(former, "demotionToken"))
	return output
}

func (r operatedRig) follows(site *lab.Site) {
	r.t.Helper()
	rows := r.show(r.Other(site), "SELECT count(*) FROM orders")
	r.ok(site.Postgres.AwaitTrue(r.ctx, "SELECT ("+lab.Streaming+") AND count(*) = "+rows+" FROM orders"))
}

func TestCloudNativePGGoesThereAndBackByItsTokens(t *testing.T) {
	r := newOperatedRig(t, lab.Distributed)
	r.cli(0, "check")
	expect.Has(t, r.cli(0, "--dry-run", "--simulate-failure"), `Cluster databases/pg-nur at nuremberg: spec.replica.primary -> "pg-nur"`)
	expect.Equal(t, r.easts.Object().GetGeneration()+r.wests.Object().GetGeneration(), 2)
	expect.Equal(t, r.fenced(r.easts), false)

	// Its webhooks fail closed.
	r.wests.Asleep.Store(true)
	expect.Has(t, r.cli(1, "check"), "the promotion would be refused", "failed calling webhook")
	started := r.show(r.east, "pg_postmaster_start_time()")
	expect.Has(t, r.order(1, "switchover", "--to", "nuremberg", "--force"), "failed calling webhook")
	expect.Equal(t, r.show(r.east, "pg_postmaster_start_time()"), started)
	r.wests.Asleep.Store(false)

	for _, o := range []*lab.Operator{r.easts, r.wests} {
		o.Apply("kustomize-controller", strings.Replace(o.Manifest(o == r.wests), "metadata: {",
			"metadata: {labels: {kustomize.toolkit.fluxcd.io/name: db, kustomize.toolkit.fluxcd.io/namespace: flux-system}, ", 1))
	}
	expect.Has(t, r.cli(1, "check"), "that would demote the new primary", "that would bring the old primary back", "/spec/replica/primary")
	r.use("suspend_gitops = true")
	suspended := func(o *lab.Operator) bool {
		return o.Object().GetAnnotations()["kustomize.toolkit.fluxcd.io/reconcile"] == "disabled"
	}

	// There without a daemon, and back with one.
	r.moveUnderLoad(r.east, "switchover", "--to", "nuremberg")
	expect.Equal(t, suspended(r.easts) && suspended(r.wests), true)
	r.start()
	r.state("failed_over")
	expect.Has(t, r.moveUnderLoad(r.west, "failback", "--reset"), "the monitor is armed")
	expect.Equal(t, len(r.easts.Object().GetAnnotations())+len(r.wests.Object().GetAnnotations()), 0)

	// This move finds the token of the first in the status.
	r.healthy()
	r.moveUnderLoad(r.east, "switchover", "--to", "nuremberg")
}

func TestALostOperatorIsFencedOnItsReturn(t *testing.T) {
	r := newOperatedRig(t, lab.Distributed)
	r.use("", `max_data_loss = "60s"`, "fence_on_return = true")
	r.watch()
	r.ok(r.Destroy(r.ctx, r.east, lab.Blackhole))
	r.failedOver()
	expect.Equal(t, r.fenced(r.easts), false)

	r.ok(r.Revive(r.ctx, r.east))
	r.posted("has been fenced")
	expect.Equal(t, r.writable(r.east), false)
	expect.Has(t, r.order(0, "fence"), "is fenced already")
	r.resolved("two_writable")
	expect.Has(t, r.cli(0, "status"), "fenced (no writes)")

	// Its history has parted from the new primary's, and deleting it is for a person.
	expect.Has(t, r.order(1, "failback", "--force"), "must be rebuilt", "kubectl -n databases delete clusters.postgresql.cnpg.io pg-hel")
	expect.Equal(t, r.fenced(r.easts), true)
	r.ok(r.easts.Recreate(r.ctx))
	expect.Has(t, r.moveUnderLoad(r.west, "failback", "--reset"), "the monitor is armed")
}

func TestOperatorsDrainAPrimaryThatAnswers(t *testing.T) {
	for _, flavor := range []lab.Flavor{lab.Standalone, lab.Crunchy, lab.Zalando} {
		t.Run(string(flavor), func(t *testing.T) {
			r := newOperatedRig(t, flavor)
			r.cli(0, "check")
			r.watch()
			client := r.stubborn(r.east)
			r.east.Sick.Store(true)
			r.failedOver()
			expect.Equal(t, r.lost(client, r.west), 0)
			r.posted("none; the old primary was fenced, so it took no more writes, and the replica caught up")
			expect.Equal(t, r.fenced(r.easts) && !r.writable(r.east), true)

			r.east.Sick.Store(false)
			if flavor != lab.Standalone {
				expect.Has(t, r.order(1, "failback"), "must be rebuilt", "Create it again with spec.standby")
				return
			}
			expect.Has(t, r.order(1, "failback"), "externalClusters has no entry", "Nothing needs to be rebuilt")
			r.easts.Edit("spec: {externalClusters: [{name: pg-nur}]}")
			expect.Has(t, r.order(0, "failback", "--reset"), "the monitor is armed")
			r.ok(errors.Join(r.easts.Err(), r.wests.Err()))
			r.writes(r.east)
			r.follows(r.west)
		})
	}
}

func TestZalandoSaysWhenAMoveIsNotLossless(t *testing.T) {
	r := newOperatedRig(t, lab.Zalando)
	r.easts.Edit("spec: {numberOfInstances: 2}")
	expect.Has(t, r.cli(0, "check"), "no move from helsinki can be shown to lose nothing", "set numberOfInstances to 1 first")
	expect.Has(t, r.order(1, "switchover", "--to", "nuremberg", "--force"), "could not be shown to lose nothing")
	expect.Equal(t, r.easts.Object().GetGeneration(), 2)

	r.watch()
	r.east.Sick.Store(true)
	r.failedOver()
	r.posted("Estimated data loss: unknown; the old primary has stopped")
	expect.Has(t, r.easts.Object().Object, "numberOfInstances:0", `"numberOfInstances":2`)
}

func TestCheckFindsWhatIsInAnOperatorsWay(t *testing.T) {
	r := newOperatedRig(t, lab.Crunchy)
	with := func(old, next string) string {
		r.use("", old, next)
		defer r.use("")
		return r.cli(1, "check")
	}
	expect.Has(t, with(`"pg-nur"`, `"pg-nbg"`), "not found", "check the step's kind, namespace and clusters")
	expect.Has(t, with(`"databases"`, `"other"`), "apply grants/kubernetes-crunchy.yaml")
	r.wests.Apply("kubectl", strings.ReplaceAll(r.wests.Manifest(true), "pg-nur", "pg-crm"))
	expect.Has(t, with(`"pg-nur"`, `"pg-crm"`), "name different databases")
	r.use("", `"pg-nur"`, `"databases/pg-nur"`, `context    = "helsinki"`, "context = \"helsinki\"\nguard = \"https://127.0.0.1:1\"")
	expect.Has(t, r.cli(2, "check"), "can have no guard", "is not the name of a resource")
	r.use("")

	r.wests.Edit("spec: {paused: true}")
	expect.Has(t, r.cli(1, "check"), "spec.paused")
	r.wests.Edit("spec: {paused: null}")

	// Argo CD heals what it has applied.
	applications := r.west.Kubernetes.Install(standin.CRD{Group: "argoproj.io", Version: "v1alpha1", Plural: "applications", Kind: "Application"})
	r.west.Kubernetes.Bind("argocd", "kubernetes-gitops.yaml")
	const healing = "{metadata: {name: db, namespace: argocd}, spec: {syncPolicy: {automated: {selfHeal: true}, syncOptions: [RespectIgnoreDifferences=true]}, ignoreDifferences: [%s]}}"
	applications.Apply("kubectl", fmt.Sprintf(healing, ""))
	r.wests.Apply("argocd-controller", strings.Replace(r.wests.Manifest(true), "metadata: {",
		`metadata: {annotations: {argocd.argoproj.io/tracking-id: "db:postgres-operator.crunchydata.com/PostgresCluster:databases/pg-nur"}, `, 1))
	expect.Has(t, r.cli(1, "check"), "that would demote the new primary", "ignoreDifferences", "/spec/standby/enabled")
	applications.Apply("kubectl", fmt.Sprintf(healing, "{group: postgres-operator.crunchydata.com, kind: PostgresCluster, jsonPointers: [/spec/standby/enabled]}"))

	r.sql(r.east, "REVOKE pg_checkpoint FROM failover")
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, "SELECT NOT pg_has_role('failover', 'pg_checkpoint', 'USAGE')"))
	expect.Has(t, r.cli(0, "check"), "lacks pg_checkpoint")
	expect.Has(t, r.order(1, "switchover", "--to", "nuremberg"), "lacks pg_checkpoint")
	r.untouched()
}

func TestAnOperatorsFenceIsLiftedOrSeenThrough(t *testing.T) {
	r := newOperatedRig(t, lab.Crunchy)
	r.watch()

	// A server that is killed may have commits that it never sent.
	r.easts.Abrupt.Store(true)
	expect.Has(t, r.order(1, "switchover", "--to", "nuremberg"), "does not end with a clean shutdown")
	r.easts.Abrupt.Store(false)
	r.writes(r.east)
	r.untouched()
	expect.Lacks(t, r.easts.Object().Object, "shutdown:", "failover-monitor/fence:{")
	r.follows(r.west)
	r.healthy()

	// The monitor dies after it has ordered the fence, and the server stops while it is away.
	r.easts.Asleep.Store(true)
	client := r.stubborn(r.east)
	r.spawn(r.Command(r.ctx, binary, "switchover", "--to", "nuremberg", "--yes", "--reason", "testing"))
	r.until("the fence", func() bool { return r.fenced(r.easts) })
	r.rounds(1)
	r.untouched()
	r.daemon.Stop(syscall.SIGKILL)
	r.easts.Asleep.Store(false)
	r.easts.Wake()
	r.until("the server to stop", func() bool { return r.insert(r.east) != nil })
	r.start()
	r.failedOver()
	expect.Equal(t, r.lost(client, r.west), 0)
}

func TestAnOperatorThatAnswersKeepsItsLostPrimaryDown(t *testing.T) {
	r := newOperatedRig(t, lab.Standalone)
	r.watch()

	// While its cluster is out of reach, a primary that answers cannot be fenced.
	r.set(lab.Refuse, "helsinki.kubernetes")
	r.east.Sick.Store(true)
	expect.Has(t, r.paged("still_streaming"), "the monitor cannot fence it")
	r.untouched()

	r.easts.Asleep.Store(true) // Nor while its webhook is.
	r.set(lab.Open, "helsinki.kubernetes")
	r.logged("failed calling webhook")
	r.untouched()

	r.ok(r.east.Postgres.Crash(r.ctx))
	r.easts.Asleep.Store(false)
	r.failedOver()
	expect.Equal(t, r.fenced(r.easts), true)
}
