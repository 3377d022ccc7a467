// Package cloudnativepg is the step that promotes a replica cluster of CloudNativePG, standalone or in a distributed topology.
package cloudnativepg

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/kube"
	"failover-monitor/actions/internal/operator"
)

// Settings is the step's table in the configuration.
type Settings struct{ operator.Settings }

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	return s.Step(operator.Kind{
		Resource: clusters, Grant: "kubernetes-cloudnativepg.yaml", Read: read, Transient: "promotionToken",
		Rebuild: "spec.bootstrap.pg_basebackup.source and spec.replica.source naming the entry of externalClusters for SOURCE, and with spec.replica.primary " +
			"naming that too or, if it is standalone, spec.replica.enabled: true. Give it an empty WAL archive",
	}, sites)
}

var clusters = kube.Resource{Group: "postgresql.cnpg.io", Version: "v1", Plural: "clusters", Kind: "Cluster"}

const (
	fencedKey    = "cnpg.io/fencedInstances"
	allInstances = `["*"]`
)

type cluster struct {
	Metadata metav1.ObjectMeta
	Spec     struct {
		Instances        int
		Replica          *replica
		ExternalClusters []external
	}
	Status struct {
		Phase, DemotionToken       string
		ReadyInstances             int
		SwitchReplicaClusterStatus struct{ InProgress bool }
	}
}

type external struct{ Name string }

// replica is spec.replica, and a patch of it.
type replica struct {
	Enabled *bool  `json:"enabled,omitempty"`
	Self    string `json:"self,omitempty"`
	Primary string `json:"primary,omitempty"`
	Source  string `json:"source,omitempty"`
	// Token is JSON, since a patch removes it with null.
	Token json.RawMessage `json:"promotionToken,omitempty"`
}

func read(ctx context.Context, at operator.Place) (operator.Cluster, error) {
	c, err := kube.Open[cluster](at.Client, clusters, at.Namespace).Get(ctx, at.Name)
	var fenced []string
	var before *string
	if text, ok := c.Metadata.Annotations[fencedKey]; ok {
		before, _ = &text, json.Unmarshal([]byte(text), &fenced)
	}
	described := operator.Cluster{
		Meta: c.Metadata, Replica: c.isReplica(), Promote: c.promotion(""), Topology: c, Stopped: slices.Contains(fenced, "*"),
		Stop:  operator.Change{Annotations: kube.Annotations{fencedKey: new(allInstances)}},
		Start: operator.Change{Annotations: kube.Annotations{fencedKey: before}},
	}
	// A fenced instance is never promoted, and its pod turns unready only after several probes.
	described.Server, described.Phase, described.Sealed = at.Name, c.Status.Phase, described.Stopped
	described.Down = described.Stopped && c.Status.ReadyInstances == 0
	if c.Status.SwitchReplicaClusterStatus.InProgress {
		described.Idle = "its operator is still making it a replica"
	}
	if c.Status.ReadyInstances < c.Spec.Instances {
		described.Unready = fmt.Sprintf("%d of %d instances are ready", c.Status.ReadyInstances, c.Spec.Instances)
	}
	return described, err
}

func (c cluster) replica() replica { return *cmp.Or(c.Spec.Replica, &replica{}) }

// self is its name in a distributed topology.
func (c cluster) self() string { return cmp.Or(c.replica().Self, c.Metadata.Name) }

func (c cluster) distributed() bool { return c.Spec.Replica != nil && c.Spec.Replica.Enabled == nil }

func (c cluster) isReplica() bool {
	if c.distributed() {
		return c.replica().Primary != c.self()
	}
	return c.Spec.Replica != nil && *c.Spec.Replica.Enabled
}

func (c cluster) promotion(token string) operator.Change {
	if !c.distributed() {
		return operator.Set(false, "replica", "enabled")
	}
	patch := replica{Primary: c.self()}
	if token != "" {
		patch.Token, _ = json.Marshal(token)
	}
	return operator.Set(patch, "replica")
}

// Demote implements operator.Topology.
func (c cluster) Demote(to operator.Topology) (operator.Change, error) {
	next, _ := to.(cluster)
	var patch replica
	source := next.self()
	known := source != c.self() && slices.Contains(c.Spec.ExternalClusters, external{source})
	switch {
	case c.Metadata.Annotations["cnpg.io/reconciliationLoop"] == "disabled":
		return operator.Change{}, errors.New("its reconciliation loop is disabled")
	case c.distributed() && known:
		patch.Primary = source
	case !c.distributed() && (known || c.replica().Source != ""):
		patch.Enabled = new(true)
	default:
		return operator.Change{}, fmt.Errorf("its externalClusters has no entry for the other cluster, by the name %q", source)
	}
	if known && source != c.replica().Source {
		patch.Source = source
	}
	if c.replica().Token != nil { // A replica may not have one.
		patch.Token = json.RawMessage("null")
	}
	return operator.Set(patch, "replica"), nil
}

// Succeed implements operator.Topology. The status keeps the token of an earlier demotion, and that one would leave the cluster unrecoverable.
func (c cluster) Succeed(from operator.Topology, shutdown uint64) (operator.Change, bool) {
	if !c.distributed() {
		return c.promotion(""), true
	}
	former, _ := from.(cluster)
	var token struct{ LatestCheckpointREDOLocation string }
	var high, low uint64
	text, _ := base64.StdEncoding.DecodeString(former.Status.DemotionToken)
	_ = json.Unmarshal(text, &token) // What cannot be read does not match.
	_, err := fmt.Sscanf(token.LatestCheckpointREDOLocation, "%X/%X", &high, &low)
	return c.promotion(former.Status.DemotionToken), err == nil && high<<32|low == shutdown
}
