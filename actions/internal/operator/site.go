package operator

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"

	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"failover-monitor/actions/internal/gitops"
	"failover-monitor/actions/internal/kube"
	"failover-monitor/internal/takeover"
)

// The annotations in which a resource says what we have done to it, so that undoing that needs no state of ours.
const (
	fenceKey     = "failover-monitor/fence"
	suspendedKey = "failover-monitor/suspended"
	markVersion  = 1
)

// mark is the value of either.
type mark struct {
	Version int           `json:"version"`
	Halt    takeover.Halt `json:"halt,omitzero"`
	// Drained is true once the other site is known to have all that this one wrote.
	Drained bool   `json:"drained,omitempty"`
	Undo    Change `json:"undo"`
}

func (m mark) text() *string {
	m.Version = markVersion
	text, _ := json.Marshal(m) // It has only plain values.
	return new(string(text))
}

// mark returns nil for an annotation that is missing, or that we cannot read.
func (c Cluster) mark(key string) *mark {
	var m mark
	if json.Unmarshal([]byte(c.Meta.Annotations[key]), &m) != nil || m.Version != markVersion {
		return nil
	}
	return &m
}

// with returns the change with more annotations.
func (c Change) with(more kube.Annotations) Change {
	all := kube.Annotations{}
	maps.Copy(all, c.Annotations)
	maps.Copy(all, more)
	c.Annotations = all
	return c
}

// leaves calls visit for each field that the change sets or removes in the spec.
func (c Change) leaves(visit func(path []string, value string)) {
	var walk func(path []string, value json.RawMessage)
	walk = func(path []string, value json.RawMessage) {
		var members map[string]json.RawMessage
		if json.Unmarshal(value, &members) != nil || members == nil {
			visit(path, string(value))
		}
		for _, key := range slices.Sorted(maps.Keys(members)) {
			walk(append(slices.Clone(path), key), members[key])
		}
	}
	if c.Spec != nil {
		walk([]string{"spec"}, c.Spec)
	}
}

func (c Change) String() string {
	var parts []string
	for _, key := range slices.Sorted(maps.Keys(c.Annotations)) {
		if value := c.Annotations[key]; value != nil && key != suspendedKey {
			parts = append(parts, key+" -> "+*value)
		}
	}
	c.leaves(func(path []string, value string) { parts = append(parts, strings.Join(path, ".")+" -> "+value) })
	return strings.Join(parts, ", ")
}

// site is one site's resource.
type site struct {
	Place
	kind   Kind
	gitops gitops.Settings
	// refused is true from when a fence fails, even a dry one, until one succeeds.
	refused atomic.Bool
}

func (s *site) String() string {
	return fmt.Sprintf("%s %s/%s at %s", s.kind.Resource.Kind, s.Namespace, s.Name, s.Client.Site)
}

func (s *site) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case apierrors.IsForbidden(err) && !strings.Contains(err.Error(), "admission webhook"):
		return fmt.Errorf("%s: %w; apply grants/%s in that namespace", s, err, s.kind.Grant)
	case apierrors.IsNotFound(err):
		return fmt.Errorf("%s: %w; check the step's kind, namespace and clusters", s, err)
	}
	return fmt.Errorf("%s: %w", s, err)
}

func (s *site) read(ctx context.Context) (Cluster, error) {
	c, err := s.kind.Read(ctx, s.Place)
	if fence := c.mark(fenceKey); fence != nil && c.Stopped {
		c.Halt = &fence.Halt
	}
	return c, s.explain(err)
}

// object is the resource as a GitOps tool would see it after the changes.
func (s *site) object(c Cluster, harm string, changes ...Change) gitops.Object {
	o := gitops.Object{Resource: s.kind.Resource, Meta: c.Meta, Harm: harm}
	for _, change := range changes {
		change.leaves(func(path []string, value string) {
			if path[len(path)-1] != s.kind.Transient {
				o.Fields = append(o.Fields, gitops.Field{Path: path, Removed: value == "null"})
			}
		})
	}
	return o
}

// suspending returns the change with the switch that keeps a GitOps tool from reverting it, if that is due, and what takes the switch off.
func (s *site) suspending(c Cluster, change Change) (Change, kube.Annotations) {
	set, undo := s.gitops.Switch(s.object(c, "", change))
	if set == nil {
		return change, nil
	}
	off := Change{Annotations: undo}.with(kube.Annotations{suspendedKey: nil})
	return change.with(set).with(kube.Annotations{suspendedKey: mark{Undo: off}.text()}), off.Annotations
}

// patch changes the resource that was read, and no later one of its name.
func (s *site) patch(ctx context.Context, c Cluster, change Change, dry bool) error {
	_, err := kube.Open[struct{}](s.Client, s.kind.Resource, s.Namespace).Patch(ctx, s.Name,
		kube.Patch{UID: c.Meta.UID, Annotations: change.Annotations, Spec: change.Spec, DryRun: dry})
	return s.explain(err)
}

// change is patch for one that must last.
func (s *site) change(ctx context.Context, c Cluster, change Change, dry bool) error {
	change, _ = s.suspending(c, change)
	return s.patch(ctx, c, change, dry)
}

// unstoppable says why the fence must not be ordered, or returns "".
func (c Cluster) unstoppable() string {
	if c.Replica {
		return "its resource is that of a replica"
	}
	return c.Unstoppable
}

func (s *site) stop(ctx context.Context, c Cluster, halt takeover.Halt, dry bool) error {
	if why := c.unstoppable(); why != "" {
		return errors.New(why)
	}
	change, off := s.suspending(c, c.Stop)
	undo := c.Start.with(off).with(kube.Annotations{fenceKey: nil})
	err := s.patch(ctx, c, change.with(kube.Annotations{fenceKey: mark{Halt: halt, Undo: undo}.text()}), dry)
	s.refused.Store(err != nil)
	return err
}
