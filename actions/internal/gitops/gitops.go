// Package gitops finds out whether Argo CD or Flux would revert a change to a live object, and how to stop them.
package gitops

import (
	"encoding/json"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"failover-monitor/actions/internal/kube"
)

// Settings is the key of every step that changes an object which may be in Git.
type Settings struct {
	// Suspend lets a run tell the tool to leave the object alone, where the object has a switch for that.
	Suspend bool `toml:"suspend_gitops"`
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

// Field is one that a step changes.
type Field struct {
	// Path leads to it through objects, as in {"spec", "replicas"}.
	Path []string
	// Default is true if its value is the one that the server gives to a manifest without it.
	Default bool
}

// Switch returns the annotations that stop the object's tool from reverting it, and those that undo them. Both are empty unless
// the key is set and the switch is needed and off. A step keeps undo durably, and then sends set before or with its change.
func (s Settings) Switch(o Object) (set, undo kube.Annotations) {
	if !s.Suspend || o.Meta.Labels[kustomizeGroup+"/name"] == "" || unreconciled(o.Meta) {
		return nil, nil
	}
	if !slices.ContainsFunc(o.Fields, func(f Field) bool { return declares(o.Meta, kustomizeManager, f) != no }) {
		return nil, nil
	}
	undo = kube.Annotations{reconcileKey: nil}
	if was, ok := o.Meta.Annotations[reconcileKey]; ok {
		undo[reconcileKey] = &was
	}
	return kube.Annotations{reconcileKey: new(disabled)}, undo
}

const (
	kustomizeGroup   = "kustomize.toolkit.fluxcd.io"
	kustomizeManager = "kustomize-controller"
	reconcileKey     = kustomizeGroup + "/reconcile"
	disabled         = "disabled"
)

func unreconciled(meta metav1.ObjectMeta) bool { return marked(meta, reconcileKey, disabled) }

// marked reads a switch as Flux does.
func marked(meta metav1.ObjectMeta, key, value string) bool {
	return strings.EqualFold(meta.Labels[key], value) || strings.EqualFold(meta.Annotations[key], value)
}

// answer is whether a field is in Git.
type answer int

const (
	no answer = iota
	perhaps
	yes
)

// declares reports whether the manifest that a manager last applied has the field.
func declares(meta metav1.ObjectMeta, manager string, f Field) answer {
	var updates, ours bool
	for _, entry := range meta.ManagedFields {
		owns := entry.FieldsV1 != nil && has(entry.FieldsV1.GetRawBytes(), "f:", f.Path)
		if owns && entry.Manager == manager && entry.Operation == metav1.ManagedFieldsOperationApply {
			return yes
		}
		updates = updates || (owns && entry.Manager == manager)
		ours = ours || (owns && entry.Manager == kube.Manager)
	}
	if updates || ours {
		return perhaps
	}
	return no
}

// has reports whether a JSON document has something at a path, whose keys have a prefix there.
func has(document json.RawMessage, prefix string, path []string) bool {
	for _, key := range path {
		var members map[string]json.RawMessage
		if json.Unmarshal(document, &members) != nil || members[prefix+key] == nil {
			return false
		}
		document = members[prefix+key]
	}
	return true
}
