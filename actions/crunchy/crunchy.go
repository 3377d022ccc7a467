// Package crunchy is the step that promotes a standby cluster of Crunchy Data's operator, PGO.
package crunchy

import (
	"context"
	"fmt"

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
		Resource: clusters, Grant: "kubernetes-crunchy.yaml", Read: read,
		Unproven: "that the operators run: a patch is stored whether they do or not",
		Rebuild:  "spec.standby.enabled: true and spec.standby.host naming the primary at SOURCE, and without spec.shutdown",
	}, sites)
}

var clusters = kube.Resource{Group: "postgres-operator.crunchydata.com", Version: "v1beta1", Plural: "postgresclusters", Kind: "PostgresCluster"}

type cluster struct {
	Metadata metav1.ObjectMeta
	Spec     struct {
		Paused   bool
		Shutdown *bool
		Standby  struct{ Enabled bool }
	}
	Status struct {
		ObservedGeneration int64
		Instances          []struct{ Replicas, ReadyReplicas int }
	}
}

func read(ctx context.Context, at operator.Place) (operator.Cluster, error) {
	c, err := kube.Open[cluster](at.Client, clusters, at.Namespace).Get(ctx, at.Name)
	var pods, ready int
	for _, set := range c.Status.Instances {
		pods, ready = pods+set.Replicas, ready+set.ReadyReplicas
	}
	described := operator.Cluster{
		Meta: c.Metadata, Replica: c.Spec.Standby.Enabled, Stopped: c.Spec.Shutdown != nil && *c.Spec.Shutdown,
		Promote: operator.Set(false, "standby", "enabled"), // Without the field it would be true.
		Stop:    operator.Set(true, "shutdown"), Start: operator.Set(c.Spec.Shutdown, "shutdown"),
	}
	// The operator stops the primary last, so no other takes its place.
	described.Server, described.Down = at.Name+"-ha", described.Stopped && c.Status.ObservedGeneration == c.Metadata.Generation && pods == 0
	described.Phase = fmt.Sprintf("generation %d of %d observed", c.Status.ObservedGeneration, c.Metadata.Generation)
	if c.Spec.Paused {
		described.Idle = "its resource has spec.paused, so the operator carries out no order"
	}
	if ready < pods {
		described.Unready = fmt.Sprintf("%d of %d instances are ready", ready, pods)
	}
	return described, err
}
