// Package zalando is the step that promotes a standby cluster of Zalando's operator.
package zalando

import (
	"context"
	"fmt"

	appsv1 "k8s.io/api/apps/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/kube"
	"failover-monitor/actions/internal/operator"
	"failover-monitor/internal/remote"
)

// Settings is the step's table in the configuration.
type Settings struct{ operator.Settings }

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	return s.Step(operator.Kind{
		Resource: clusters, Grant: grant, Read: read,
		Unproven: "that the operators run, and that no min_instances of theirs keeps a fenced cluster up: a patch is stored either way",
		Rebuild:  "spec.standby.standby_host naming the primary at SOURCE, and with its usual numberOfInstances",
	}, sites)
}

const grant = "kubernetes-zalando.yaml"

var (
	clusters     = kube.Resource{Group: "acid.zalan.do", Version: "v1", Plural: "postgresqls", Kind: "postgresql"}
	statefulSets = kube.Resource{Group: "apps", Version: "v1", Plural: "statefulsets", Kind: "StatefulSet"}
)

type cluster struct {
	Metadata metav1.ObjectMeta
	Spec     struct {
		NumberOfInstances int
		Standby           *struct{}
	}
	Status struct{ PostgresClusterStatus string }
}

// pods is the cluster's StatefulSet, which is all that tells whether they have stopped.
type pods struct {
	Spec struct {
		Replicas                             int
		PersistentVolumeClaimRetentionPolicy appsv1.StatefulSetPersistentVolumeClaimRetentionPolicy
	}
	Status struct{ Replicas, ReadyReplicas int }
}

func read(ctx context.Context, at operator.Place) (operator.Cluster, error) {
	var c cluster
	var set pods
	var unread error
	err := remote.Together(func() (err error) {
		c, err = kube.Open[cluster](at.Client, clusters, at.Namespace).Get(ctx, at.Name)
		return err
	}, func() error {
		set, unread = kube.Open[pods](at.Client, statefulSets, at.Namespace).Get(ctx, at.Name)
		return nil // A promotion does without.
	})
	described := operator.Cluster{
		Meta: c.Metadata, Replica: c.Spec.Standby != nil, Promote: operator.Set[*struct{}](nil, "standby"), Stopped: c.Spec.NumberOfInstances == 0,
		Stop: operator.Set(0, "numberOfInstances"), Start: operator.Set(c.Spec.NumberOfInstances, "numberOfInstances"),
	}
	described.Server, described.Phase = at.Name, c.Status.PostgresClusterStatus
	described.Down = described.Stopped && unread == nil && set.Spec.Replicas == 0 && set.Status.Replicas == 0
	switch {
	case unread != nil:
		described.Unstoppable = fmt.Sprintf("its StatefulSet cannot be read (%s; see grants/%s)", unread, grant)
	case set.Spec.PersistentVolumeClaimRetentionPolicy.WhenScaled == appsv1.DeletePersistentVolumeClaimRetentionPolicyType:
		described.Unstoppable = "scaling it to 0 would delete its volumes; give the operator's persistent_volume_claim_retention_policy when_scaled: retain"
	}
	if instances := max(c.Spec.NumberOfInstances, set.Status.Replicas); instances > 1 {
		described.Inexact = fmt.Sprintf("its %d instances stop one by one, and Patroni may promote one that is left; set numberOfInstances to 1 first", instances)
	}
	if set.Status.ReadyReplicas < set.Spec.Replicas {
		described.Unready = fmt.Sprintf("%d of %d instances are ready", set.Status.ReadyReplicas, set.Spec.Replicas)
	}
	return described, err
}
