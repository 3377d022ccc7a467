// Package gitops finds out whether Argo CD or Flux would revert a change to a live object, and how to stop them.
package gitops

import (
	"context"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"failover-monitor/actions/internal/kube"
)

// Settings are the keys of every step that changes an object which may be in Git.
type Settings struct {
	// Suspend lets a run tell the tool to leave the object alone, where the object has a switch for that.
	Suspend bool `toml:"suspend_gitops"`
	// ArgoNamespace is where Argo CD keeps its Applications, if not in "argocd".
	ArgoNamespace string `toml:"argocd_namespace"`
}

// Object is a live object, and what a step would change in it.
type Object struct {
	Resource kube.Resource
	Meta     metav1.ObjectMeta
	// Fields are those that the step would set or remove.
	Fields []Field
	// Harm, if set, says what a revert would do, as in "that would demote the new primary". Any revert then fails the check.
	Harm string
}

func (o Object) String() string { return strings.ToLower(o.Resource.Kind) + "/" + o.Meta.Name }

// Field is one that a step changes.
type Field struct {
	// Path leads to it through objects, as in {"spec", "replicas"}.
	Path []string
	// Default is true if its value is the one that the server gives to a manifest without it.
	Default bool
	// Removed is true if the step removes it. No manager then owns it.
	Removed bool
}

// pointer returns the path as RFC 6901 writes it.
func (f Field) pointer() (pointer string) {
	for _, key := range f.Path {
		pointer += "/" + strings.NewReplacer("~", "~0", "/", "~1").Replace(key)
	}
	return pointer
}

// under reports whether one of the pointers leads to f, or to what holds it.
func (f Field) under(pointers []string) bool {
	return slices.ContainsFunc(pointers, func(p string) bool { return strings.HasPrefix(f.pointer()+"/", p+"/") })
}

// tool is one that applies objects from Git.
type tool struct {
	name string
	// owner is the resource that tells it what to apply.
	owner kube.Resource
	// managers are its names in managedFields.
	managers []string
	// off is the annotation that, set to Disabled on a live object, stops it. It is empty if there is none.
	off string
	// read returns an owner's policy.
	read func(ctx context.Context, c kube.Client, from source) (policy, error)
	// lines words what makes an owner leave some fields alone.
	lines func(o Object, pointers string) string
}

// source is the owner that applies an object.
type source struct {
	*tool
	namespace, name string
}

func (s source) String() string {
	return s.tool.name + "'s " + s.owner.Kind + " " + s.namespace + "/" + s.name
}

// policy says what an owner does when a field that is in Git changes.
type policy interface {
	judge(o Object, f Field) verdict
}

// verdict is the zero value if the change stays.
type verdict struct {
	// when it would be reverted, as in "within seconds".
	when string
	// unless names an event that would revert it all the same.
	unless string
	// edit names the place for the cure, if that is not the owner.
	edit string
}

// sources returns the owners that apply o and have not been switched off.
func (s Settings) sources(o Object) []source {
	return slices.DeleteFunc(append(fluxSources(o), s.argoSources(o)...), func(from source) bool { return from.off != "" && marked(o.Meta, from.off, Disabled) })
}

// Disabled is the value of a switch that is set.
const Disabled = "disabled"

// IsSwitch reports whether an annotation is one that Switch sets.
func IsSwitch(annotation string) bool {
	return annotation == kustomization.off || annotation == helmRelease.off
}

// Switch returns the annotations that stop the object's tool from reverting it, and those that undo them. Both are empty unless
// the key is set and the switch is needed and off. A step keeps undo durably, and then sends set before or with its change.
func (s Settings) Switch(o Object) (set, undo kube.Annotations) {
	if !s.Suspend {
		return nil, nil
	}
	for _, from := range s.sources(o) {
		if from.off == "" || !slices.ContainsFunc(o.Fields, func(f Field) bool { return from.declares(o.Meta, f) != no }) {
			continue
		}
		if set == nil {
			set, undo = kube.Annotations{}, kube.Annotations{}
		}
		set[from.off], undo[from.off] = new(Disabled), nil
		if was, ok := o.Meta.Annotations[from.off]; ok {
			undo[from.off] = &was
		}
	}
	return set, undo
}
