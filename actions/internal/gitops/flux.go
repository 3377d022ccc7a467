package gitops

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"failover-monitor/actions/internal/kube"
)

const (
	kustomizeGroup = "kustomize.toolkit.fluxcd.io"
	helmGroup      = "helm.toolkit.fluxcd.io"
)

var kustomization = &tool{
	name:     "Flux",
	owner:    kube.Resource{Group: kustomizeGroup, Version: "v1", Plural: "kustomizations", Kind: "Kustomization"},
	managers: []string{"kustomize-controller"},
	off:      kustomizeGroup + "/reconcile",
	read:     read[kustomizationPolicy],
	lines:    fluxLines("spec.ignore, which needs kustomize-controller 1.9,"),
}

var helmRelease = &tool{
	name:     "Flux",
	owner:    kube.Resource{Group: helmGroup, Version: "v2", Plural: "helmreleases", Kind: "HelmRelease"},
	managers: []string{"helm-controller"},
	off:      helmGroup + "/driftDetection",
	read:     read[helmPolicy],
	lines:    fluxLines("spec.driftDetection.ignore"),
}

func fluxLines(list string) func(Object, string) string {
	return func(o Object, pointers string) string {
		return fmt.Sprintf("to %s the line `- {paths: [%s], target: {kind: %s, name: %q}}`", list, pointers, o.Resource.Kind, o.Meta.Name)
	}
}

func fluxSources(o Object) (found []source) {
	for _, t := range []*tool{kustomization, helmRelease} {
		from := source{t, o.Meta.Labels[t.owner.Group+"/namespace"], o.Meta.Labels[t.owner.Group+"/name"]}
		skipped := t == kustomization && (marked(o.Meta, kustomizeGroup+"/ssa", "ignore") || marked(o.Meta, kustomizeGroup+"/ssa", "IfNotPresent"))
		if from.name != "" && !skipped {
			found = append(found, from)
		}
	}
	return found
}

// marked reads a switch as Flux does.
func marked(meta metav1.ObjectMeta, key, value string) bool {
	return strings.EqualFold(meta.Labels[key], value) || strings.EqualFold(meta.Annotations[key], value)
}

// ignoreRule leaves paths alone in the objects that its target selects.
type ignoreRule struct {
	Paths  []string
	Target struct{ Group, Version, Kind, Namespace, Name, LabelSelector, AnnotationSelector string }
}

func ignored(rules []ignoreRule, o Object, f Field) bool {
	matches := func(pattern, text string) bool {
		whole, _ := regexp.MatchString("^(?:"+pattern+")$", text)
		return pattern == "" || whole
	}
	selects := func(selector string, set labels.Set) bool {
		parsed, err := labels.Parse(selector)
		return err == nil && parsed.Matches(set)
	}
	return slices.ContainsFunc(rules, func(rule ignoreRule) bool {
		t := rule.Target
		return f.under(rule.Paths) && matches(t.Group, o.Resource.Group) && matches(t.Version, o.Resource.Version) && matches(t.Kind, o.Resource.Kind) &&
			matches(t.Namespace, o.Meta.Namespace) && matches(t.Name, o.Meta.Name) &&
			selects(t.LabelSelector, o.Meta.Labels) && selects(t.AnnotationSelector, o.Meta.Annotations)
	})
}

type kustomizationPolicy struct {
	Spec struct {
		Suspend bool
		Ignore  []ignoreRule
	}
}

func (k kustomizationPolicy) judge(o Object, f Field) verdict {
	switch {
	case ignored(k.Spec.Ignore, o, f):
		return verdict{}
	case k.Spec.Suspend:
		return verdict{when: "once it is resumed"}
	}
	return verdict{when: "at its next interval"}
}

type helmPolicy struct {
	Spec struct {
		DriftDetection struct {
			Mode   string
			Ignore []ignoreRule
		}
	}
}

// upgraded is what no rule and no switch of a HelmRelease prevents.
const upgraded = "is upgraded"

func (h helmPolicy) judge(o Object, f Field) verdict {
	if drift := h.Spec.DriftDetection; drift.Mode == "enabled" && !ignored(drift.Ignore, o, f) {
		return verdict{when: "at its next interval"}
	}
	return verdict{unless: upgraded}
}
