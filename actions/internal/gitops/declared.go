package gitops

import (
	"encoding/json"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// answer is whether a field is in Git.
type answer int

const (
	no answer = iota
	perhaps
	yes
)

// declares reports whether the manifest that the tool last applied has the field. We cannot read Git, but the object shows much of it.
func (t *tool) declares(meta metav1.ObjectMeta, f Field) answer {
	var applies, owned bool
	var last *metav1.Time
	var others []metav1.ManagedFieldsEntry
	for _, entry := range meta.ManagedFields {
		owns := entry.FieldsV1 != nil && has(entry.FieldsV1.GetRawBytes(), "f:", f.Path)
		switch {
		case !slices.Contains(t.managers, entry.Manager):
			if owns {
				others = append(others, entry)
			}
		case entry.Operation != metav1.ManagedFieldsOperationApply:
			owned = owned || owns
		case owns:
			return yes
		default:
			applies, last = true, entry.Time
		}
	}
	// A client-side apply leaves its whole manifest behind, which no later owner of a field changes.
	if manifest := meta.Annotations[corev1.LastAppliedConfigAnnotation]; t == application && !applies && manifest != "" {
		if has([]byte(manifest), "", f.Path) {
			return yes
		}
		return no
	}
	// Whoever changes a field takes it from the tool, which regains it only when it next has something to apply.
	taken := slices.ContainsFunc(others, func(entry metav1.ManagedFieldsEntry) bool { return !entry.Time.Before(last) })
	switch {
	case owned && !f.Default: // Whoever creates an object also owns the defaults that the server fills in.
		return yes
	case owned, taken && t.touched(meta), len(meta.ManagedFields) == 0:
		return perhaps
	}
	return no
}

// touched tells the tool's own objects from those to which an operator has copied its labels.
func (t *tool) touched(meta metav1.ObjectMeta) bool {
	return slices.ContainsFunc(meta.ManagedFields, func(entry metav1.ManagedFieldsEntry) bool { return slices.Contains(t.managers, entry.Manager) })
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
