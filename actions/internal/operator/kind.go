// Package operator promotes and fences PostgreSQL by patching the resource of the Kubernetes operator that runs it.
// A Kind describes one operator. Whether an order has taken effect is for SQL to show, in package takeover.
package operator

import (
	"context"
	"encoding/json"
	"maps"
	"slices"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/gitops"
	"failover-monitor/actions/internal/kube"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/takeover"
)

// Settings is the table of each operator's step.
type Settings struct {
	Namespace string `toml:"namespace" is:"required"`
	// Clusters names each site's resource.
	Clusters map[string]string `toml:"clusters" is:"required"`
	gitops.Settings
}

// Step returns the step for an operator.
func (s *Settings) Step(kind Kind, sites []actions.Site) (actions.Step, []actions.Problem) {
	var problems setup.Problems
	setup.BySite(&problems, "clusters", s.Clusters, sites)
	checkNames(&problems, s)
	p := promoter{kind: kind, sites: map[string]*site{}}
	for _, configured := range sites {
		client, more := kube.Dial(configured)
		problems = append(problems, more...)
		p.sites[configured.Name] = &site{
			Place: Place{Client: client, Namespace: s.Namespace, Name: s.Clusters[configured.Name]}, kind: kind, gitops: s.Settings,
		}
	}
	step, more := takeover.New(sites, p)
	return step, append(problems, more...)
}

// Kind describes an operator.
type Kind struct {
	Resource kube.Resource
	// Grant is the file under grants that allows what the step does.
	Grant string
	// Read describes a site's resource as it is now.
	Read func(context.Context, Place) (Cluster, error)
	// Transient names a field that belongs to one move, and so is no matter for Git.
	Transient string
	// Unproven is what no dry run shows, or empty.
	Unproven string
	// Rebuild says what a person puts in the manifest of a new replica of the other site.
	Rebuild string
}

// Place is where a site's resource is.
type Place struct {
	Client          kube.Client
	Namespace, Name string
}

// Cluster is a site's resource in the terms that all operators share.
type Cluster struct {
	Meta metav1.ObjectMeta
	// Status lacks Halt, which the promoter fills in.
	takeover.Status
	// Replica is true if it is meant to follow another, and Promote ends that.
	Replica bool
	Promote Change
	// Stopped is true if it is meant to run no server. Stop makes it so, and Start then makes it as it is now.
	Stopped     bool
	Stop, Start Change
	// Unready says which servers are missing, or is empty.
	Unready string
	// Topology is nil unless the operator can make a primary that has stopped cleanly a replica.
	Topology Topology
}

// Topology is a cluster's part in handing the primary's role to another of its Kind.
type Topology interface {
	// Demote returns the change that makes it follow next, or says why none would.
	Demote(next Topology) (Change, error)
	// Succeed returns its promotion in the place of one that was demoted after a shutdown checkpoint at
	// the given position. It reports false while the other's operator has not got that far.
	Succeed(former Topology, shutdown uint64) (Change, bool)
}

// Change is a merge patch of a resource.
type Change struct {
	Annotations kube.Annotations `json:"annotations,omitempty"`
	Spec        json.RawMessage  `json:"spec,omitempty"`
}

// Set returns the change of one field of the spec. A nil pointer removes the field.
func Set[T any](value T, path ...string) Change {
	spec, _ := json.Marshal(value) // The kinds pass only plain values.
	for i := len(path) - 1; i >= 0; i-- {
		spec, _ = json.Marshal(map[string]json.RawMessage{path[i]: spec})
	}
	return Change{Spec: spec}
}

func checkNames(problems *setup.Problems, s *Settings) {
	if s.Namespace != "" && len(validation.IsDNS1123Label(s.Namespace)) > 0 {
		problems.Addf("namespace", "%q is not the name of a namespace, which has only lower-case letters, digits and hyphens", s.Namespace)
	}
	for _, site := range slices.Sorted(maps.Keys(s.Clusters)) {
		if len(validation.IsDNS1123Subdomain(s.Clusters[site])) > 0 {
			problems.Addf("clusters", "%q is not the name of a resource; give the one at %s as kubectl get shows it, without its kind or namespace", s.Clusters[site], site)
		}
	}
}
