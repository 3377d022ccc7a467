package gitops_test

import (
	"cmp"
	"fmt"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/gitops"
	"failover-monitor/actions/internal/kube"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
	"failover-monitor/internal/remote"
)

var rollouts = kube.Resource{Group: "argoproj.io", Version: "v1alpha1", Plural: "rollouts", Kind: "Rollout"}

// estate is a cluster with a Rollout called api, and an owner called shop of each kind.
type estate struct {
	*standin.Kubernetes
	client   kube.Client
	workload *standin.Custom
	owners   []*standin.Custom
}

func newEstate(t *testing.T) estate {
	e := estate{Kubernetes: standin.NewKubernetes("token", "admin")}
	server := httptest.NewServer(e.Kubernetes)
	t.Cleanup(server.Close)
	config := &rest.Config{Host: server.URL, BearerToken: "token", QPS: -1}
	transport, err := rest.TransportFor(config)
	expect.OK(t, err)
	e.client, err = kube.NewClient("west", config, remote.Client(transport))
	expect.OK(t, err)
	e.workload = e.Install(standin.CRD{Group: rollouts.Group, Version: rollouts.Version, Plural: rollouts.Plural, Kind: rollouts.Kind})
	e.owners = []*standin.Custom{
		e.Install(standin.CRD{Group: "argoproj.io", Version: "v1alpha1", Plural: "applications", Kind: "Application"}),
		e.Install(standin.CRD{Group: "kustomize.toolkit.fluxcd.io", Version: "v1", Plural: "kustomizations", Kind: "Kustomization"}),
		e.Install(standin.CRD{Group: "helm.toolkit.fluxcd.io", Version: "v2", Plural: "helmreleases", Kind: "HelmRelease"}),
	}
	return e
}

func (e estate) own(metadata, spec string) {
	e.Bind("argocd", "kubernetes-gitops.yaml")
	for _, owner := range e.owners {
		owner.Apply("person", fmt.Sprintf(`{metadata: {name: shop, namespace: argocd, %s}, spec: {%s}}`, metadata, spec))
	}
}

func (e estate) object(fields ...gitops.Field) gitops.Object {
	live := e.workload.Get(standin.Namespace, "api")
	return gitops.Object{Resource: rollouts, Fields: fields, Meta: metav1.ObjectMeta{
		Name: "api", Namespace: standin.Namespace, Labels: live.GetLabels(), Annotations: live.GetAnnotations(), ManagedFields: live.GetManagedFields(),
	}}
}

func (e estate) check(t *testing.T, s gitops.Settings, objects ...gitops.Object) (plan actions.Plan) {
	s.Check(t.Context(), e.client, &plan, objects...)
	return plan
}

const (
	tracked   = `argocd.argoproj.io/tracking-id: "shop:argoproj.io/Rollout:production/api"`
	byArgo    = `annotations: {` + tracked + `}`
	byFlux    = `labels: {kustomize.toolkit.fluxcd.io/name: shop, kustomize.toolkit.fluxcd.io/namespace: argocd}`
	byHelm    = `labels: {helm.toolkit.fluxcd.io/name: shop, helm.toolkit.fluxcd.io/namespace: argocd}`
	argo      = "argocd-controller"
	flux      = "kustomize-controller"
	helm      = "helm-controller"
	healing   = `syncPolicy: {automated: {selfHeal: true}}`
	respected = `syncPolicy: {automated: {selfHeal: true}, syncOptions: [RespectIgnoreDifferences=true]}, `
)

var replicas = gitops.Field{Path: []string{"spec", "replicas"}}

func lastApplied(spec string) string {
	return `annotations: {` + tracked + `, kubectl.kubernetes.io/last-applied-configuration: '{"spec": {` + spec + `}}'}`
}

func TestCheckFindsWhatWouldBeReverted(t *testing.T) {
	ignoring := func(rule string) string {
		return respected + `ignoreDifferences: [{group: argoproj.io, kind: Rollout, ` + rule + `}]`
	}
	for name, c := range map[string]struct {
		// The manager applies the metadata and, unless it is absent, the count. It does so on the client's side if update is set.
		manager, metadata         string
		absent, update, isDefault bool
		// taken is a manager that has changed the count since.
		taken, owner string
		// says is in the one finding, and doubt in the one line of what is not proven.
		says, doubt string
	}{
		"by hand":             {manager: "kubectl", metadata: `labels: {app.kubernetes.io/instance: shop}`},
		"healing":             {manager: argo, metadata: byArgo, owner: healing, says: "Argo CD's Application argocd/shop would revert /spec/replicas of rollout/api at west within seconds"},
		"healing is off":      {manager: argo, metadata: byArgo, owner: `syncPolicy: {automated: {selfHeal: true, enabled: false}}`, says: "at its next sync"},
		"tracked by label":    {manager: argo, metadata: `labels: {app.kubernetes.io/instance: shop}`, says: "at its next sync"},
		"in any namespace":    {manager: argo, metadata: strings.Replace(byArgo, "shop", "team_shop", 1), says: "Application team/shop"},
		"a copied annotation": {manager: "operator", metadata: strings.Replace(byArgo, "/api", "/parent", 1)},
		"not in Git":          {manager: argo, metadata: byArgo, absent: true, owner: healing},
		"last applied":        {manager: argo, metadata: lastApplied(`"replicas": 0`), update: true, taken: kube.Manager, owner: healing, says: "within seconds"},
		"only a default":      {manager: argo, metadata: lastApplied(""), update: true, owner: healing},
		"after a drill":       {manager: argo, metadata: byArgo, taken: kube.Manager, owner: healing, doubt: "does not have /spec/replicas in Git"},
		"ignored":             {manager: argo, metadata: byArgo, owner: ignoring(`jsonPointers: [/spec/replicas]`)},
		"ignored by jq":       {manager: argo, metadata: byArgo, owner: ignoring(`jqPathExpressions: ['.spec["replicas"]']`)},
		"ignored by manager":  {manager: argo, metadata: byArgo, owner: respected + `ignoreDifferences: [{group: "*", kind: "*", managedFieldsManagers: [failover-monitor]}]`},
		"another is ignored":  {manager: argo, metadata: byArgo, owner: ignoring(`name: web, jsonPointers: [/spec/replicas]`), says: "within seconds"},
		"another field":       {manager: argo, metadata: byArgo, owner: ignoring(`jsonPointers: [/spec/replica]`), says: "within seconds"},
		"without its group":   {manager: argo, metadata: byArgo, owner: respected + `ignoreDifferences: [{kind: Rollout, jsonPointers: [/spec]}]`, says: "within seconds"},
		"only hidden":         {manager: argo, metadata: byArgo, owner: `ignoreDifferences: [{group: "*", kind: Rollout, jsonPointers: [/spec]}]`, says: "without RespectIgnoreDifferences"},
		"vouched for":         {manager: argo, metadata: `annotations: {failover-monitor/gitops: ignored, ` + tracked + `}`, doubt: "ignores the change"},

		"flux":                 {manager: flux, metadata: byFlux, says: "Flux's Kustomization argocd/shop would revert"},
		"flux, not in Git":     {manager: flux, metadata: byFlux, absent: true},
		"flux, copied labels":  {manager: "operator", metadata: byFlux},
		"flux, suspended":      {manager: flux, metadata: byFlux, owner: `suspend: true`, says: "once it is resumed"},
		"flux, switched off":   {manager: flux, metadata: byFlux + `, annotations: {kustomize.toolkit.fluxcd.io/reconcile: Disabled}`},
		"flux, only creates":   {manager: flux, metadata: byFlux + `, annotations: {kustomize.toolkit.fluxcd.io/ssa: IfNotPresent}`},
		"flux, ignored":        {manager: flux, metadata: byFlux, owner: `ignore: [{paths: [/spec/replicas], target: {kind: "Deployment|Rollout"}}]`},
		"flux, part of a name": {manager: flux, metadata: byFlux, owner: `ignore: [{paths: [/spec/replicas], target: {name: ap}}]`, says: "next interval"},
		"flux, other labels":   {manager: flux, metadata: byFlux, owner: `ignore: [{paths: [/spec/replicas], target: {labelSelector: tier=web}}]`, says: "next interval"},

		"helm":               {manager: helm, metadata: byHelm, update: true, owner: `driftDetection: {mode: enabled}`, says: "HelmRelease argocd/shop would revert"},
		"helm only warns":    {manager: helm, metadata: byHelm, update: true, owner: `driftDetection: {mode: warn}`, doubt: "is upgraded"},
		"helm, ignored":      {manager: helm, metadata: byHelm, owner: `driftDetection: {mode: enabled, ignore: [{paths: [""]}]}`, doubt: "is upgraded"},
		"helm and a default": {manager: helm, metadata: byHelm, update: true, isDefault: true, owner: `driftDetection: {mode: enabled}`, doubt: "in Git"},
	} {
		t.Run(name, func(t *testing.T) {
			e := newEstate(t)
			e.own("", c.owner)
			manifest := fmt.Sprintf(`{metadata: {name: api, %s}, spec: {paused: false, replicas: 0}}`, c.metadata)
			if c.absent {
				manifest = strings.Replace(manifest, ", replicas: 0", "", 1)
			}
			if c.update {
				e.workload.Apply("server", `{metadata: {name: api}, spec: {minReadySeconds: 0}}`)
				e.workload.Patch(c.manager, standin.Namespace, "api", manifest)
			} else {
				e.workload.Apply(c.manager, manifest)
			}
			if c.taken != "" {
				e.workload.Patch(c.taken, standin.Namespace, "api", `{spec: {replicas: 2}}`)
			}
			plan := e.check(t, gitops.Settings{}, e.object(gitops.Field{Path: replicas.Path, Default: c.isDefault}))
			expect.Equal(t, [2]int{len(plan.Findings), len(plan.Unproven)}, [2]int{min(len(c.says), 1), min(len(c.doubt), 1)})
			expect.Has(t, plan.Findings, c.says)
			expect.Lacks(t, plan.Findings, "Warning:false")
			expect.Has(t, plan.Unproven, c.doubt)
		})
	}
}

func TestTheLinesOfACureEndItsFinding(t *testing.T) {
	for manager, c := range map[string]struct{ metadata, before, after string }{
		argo: {`annotations: {a/b: c, ` + tracked + `}`, healing, "ignoreDifferences:\n  %s\n  syncPolicy:\n    syncOptions:\n    %s"},
		flux: {byFlux + `, annotations: {a/b: c}`, "", "ignore:\n  %s"},
		helm: {byHelm + `, annotations: {a/b: c}`, "driftDetection: {mode: enabled}", "driftDetection:\n    mode: enabled\n    ignore:\n    %s"},
	} {
		e := newEstate(t)
		e.own("", c.before)
		e.workload.Apply(manager, `{metadata: {name: api, `+c.metadata+`}, spec: {replicas: 0}}`)
		o := e.object(replicas, gitops.Field{Path: []string{"metadata", "annotations", "a/b"}, Removed: true})
		o.Harm = "that would demote it"
		plan := e.check(t, gitops.Settings{}, o, o)
		expect.Equal(t, e.Count("/shop"), 1)
		expect.Has(t, plan.Findings[0], "Warning:false", "that would demote it", "/metadata/annotations/a~1b", "Cause:gitops/rollout/api")

		var lines []any
		for _, match := range regexp.MustCompile("`(.*?)`").FindAllStringSubmatch(plan.Findings[0].Cure, -1) {
			lines = append(lines, match[1])
		}
		for _, owner := range e.owners {
			owner.Apply("person", "metadata: {name: shop, namespace: argocd}\nspec:\n  "+fmt.Sprintf(c.after, lines...))
		}
		expect.Equal(t, e.check(t, gitops.Settings{}, o).Findings, nil)
	}
}

func TestCheckSaysWhatItCannotRead(t *testing.T) {
	e := newEstate(t)
	e.workload.Apply(argo, `{metadata: {name: api, `+byArgo+`}, spec: {replicas: 0}}`)
	o := e.object(replicas)
	expect.Has(t, e.check(t, gitops.Settings{}, o).Findings, "Warning:true", "unless it ignores that", "grants/kubernetes-gitops.yaml in argocd")
	o.Harm = "that would demote it"
	expect.Has(t, e.check(t, gitops.Settings{ArgoNamespace: "gitops"}, o).Findings, "Warning:false", "gitops/shop", "failover-monitor/gitops: ignored")

	e.own(`ownerReferences: [{apiVersion: argoproj.io/v1alpha1, kind: ApplicationSet, name: sites, uid: u, controller: true}]`,
		respected+`ignoreDifferences: [{group: "*", kind: "*", managedFieldsManagers: [failover-monitor]}]`)
	o.Fields[0].Removed = true
	expect.Has(t, e.check(t, gitops.Settings{}, o).Findings, "In the template of the ApplicationSet sites, add")

	// A drill hides whether the field is in Git. That is too grave to leave unsaid.
	e.workload.Patch(kube.Manager, standin.Namespace, "api", `{spec: {replicas: 2}}`)
	o.Meta = e.object().Meta
	expect.Has(t, e.check(t, gitops.Settings{}, o).Findings, "Warning:true", "if that is in Git")
}

func TestSwitchIsOnlyForWhatNeedsIt(t *testing.T) {
	const key = "kustomize.toolkit.fluxcd.io/reconcile"
	on := gitops.Settings{Suspend: true}
	for _, c := range []struct {
		settings                gitops.Settings
		manager, metadata, spec string
		set, undo               kube.Annotations
		findings                int
	}{
		{settings: on, manager: flux, metadata: byFlux, set: kube.Annotations{key: new("disabled")}, undo: kube.Annotations{key: nil}},
		{settings: on, manager: flux, metadata: byFlux + `, annotations: {` + key + `: enabled}`, set: kube.Annotations{key: new("disabled")}, undo: kube.Annotations{key: new("enabled")}},
		{settings: on, manager: helm, metadata: byHelm, set: kube.Annotations{"helm.toolkit.fluxcd.io/driftDetection": new("disabled")}, undo: kube.Annotations{"helm.toolkit.fluxcd.io/driftDetection": nil}},
		{settings: on, manager: flux, metadata: byFlux + `, annotations: {` + key + `: disabled}`},
		{settings: on, manager: flux, metadata: byFlux, spec: "paused: false"},
		{settings: on, manager: argo, metadata: byArgo, findings: 1},
		{manager: flux, metadata: byFlux, findings: 1},
	} {
		e := newEstate(t)
		e.workload.Apply(c.manager, fmt.Sprintf(`{metadata: {name: api, %s}, spec: {%s}}`, c.metadata, cmp.Or(c.spec, "replicas: 0")))
		set, undo := c.settings.Switch(e.object(replicas))
		expect.Equal(t, []kube.Annotations{set, undo}, []kube.Annotations{c.set, c.undo})
		expect.Equal(t, len(e.check(t, c.settings, e.object(replicas)).Findings), c.findings)
	}
}
