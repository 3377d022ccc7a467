package gitops

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"failover-monitor/actions/internal/kube"
)

const respect = "RespectIgnoreDifferences=true"

var application = &tool{
	name:     "Argo CD",
	owner:    kube.Resource{Group: "argoproj.io", Version: "v1alpha1", Plural: "applications", Kind: "Application"},
	managers: []string{"argocd-controller", "argocd-application-controller"},
	read:     read[argoPolicy],
	lines: func(o Object, pointers string) string {
		return fmt.Sprintf("to spec.ignoreDifferences the line `- {group: %s, kind: %s, namespace: %q, name: %q, jsonPointers: [%s]}` and to spec.syncPolicy.syncOptions the line `- %s`",
			o.Resource.Group, o.Resource.Kind, o.Meta.Namespace, o.Meta.Name, pointers, respect)
	},
}

func (s Settings) argoSources(o Object) []source {
	// An annotation that names another object was copied from that one. Helm and others set the labels too.
	name, names, _ := strings.Cut(o.Meta.Annotations["argocd.argoproj.io/tracking-id"], ":")
	if names != fmt.Sprintf("%s/%s:%s/%s", o.Resource.Group, o.Resource.Kind, o.Meta.Namespace, o.Meta.Name) {
		name = ""
		if application.touched(o.Meta) {
			name = cmp.Or(o.Meta.Labels["argocd.argoproj.io/instance"], o.Meta.Labels["app.kubernetes.io/instance"])
		}
	}
	if name == "" {
		return nil
	}
	if namespace, name, elsewhere := strings.Cut(name, "_"); elsewhere {
		return []source{{application, namespace, name}}
	}
	return []source{{application, cmp.Or(s.ArgoNamespace, "argocd"), name}}
}

// argoPolicy is an Application.
type argoPolicy struct {
	Metadata metav1.ObjectMeta
	Spec     struct {
		IgnoreDifferences []difference
		SyncPolicy        struct {
			Automated *struct {
				Enabled  *bool
				SelfHeal bool
			}
			SyncOptions []string
		}
	}
}

type difference struct {
	Group, Kind, Namespace, Name                           string
	JSONPointers, JQPathExpressions, ManagedFieldsManagers []string
}

func (d difference) covers(o Object, f Field) bool {
	group, _ := path.Match(d.Group, o.Resource.Group)
	kind, _ := path.Match(d.Kind, o.Resource.Kind)
	if !group || !kind || cmp.Or(d.Name, o.Meta.Name) != o.Meta.Name || cmp.Or(d.Namespace, o.Meta.Namespace) != o.Meta.Namespace {
		return false
	}
	// Of jq only plain paths are understood, however their keys are quoted.
	plain := strings.NewReplacer(`.["`, ".", `["`, ".", `"]`, "", `"`, "", "?", "", " ", "")
	return f.under(d.JSONPointers) || (!f.Removed && slices.Contains(d.ManagedFieldsManagers, kube.Manager)) ||
		slices.ContainsFunc(d.JQPathExpressions, func(expression string) bool {
			for i := range f.Path {
				if plain.Replace(expression) == "."+strings.Join(f.Path[:i+1], ".") {
					return true
				}
			}
			return false
		})
}

func (a argoPolicy) judge(o Object, f Field) (v verdict) {
	sync := a.Spec.SyncPolicy
	switch ignored := slices.ContainsFunc(a.Spec.IgnoreDifferences, func(d difference) bool { return d.covers(o, f) }); {
	case ignored && slices.Contains(sync.SyncOptions, respect):
		return v
	case ignored:
		v.when = "at its next sync, which ignores no difference without " + respect
	case sync.Automated != nil && sync.Automated.SelfHeal && *cmp.Or(sync.Automated.Enabled, new(true)):
		v.when = "within seconds"
	default:
		v.when = "at its next sync"
	}
	if owner := metav1.GetControllerOfNoCopy(&a.Metadata); owner != nil && owner.Kind == "ApplicationSet" {
		v.edit = "the template of the ApplicationSet " + owner.Name
	}
	return v
}
