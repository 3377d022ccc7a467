package kubernetes

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"failover-monitor/actions"
)

// baseline is what a healthy site ran: the counts to mirror, by workload. One more key, uidKey and
// a workload's UID, tells its cluster from any other when it can no longer be asked.
type baseline map[string]int

const uidKey = "uid/"

func (b baseline) hasCounts() bool {
	return slices.ContainsFunc(slices.Collect(maps.Keys(b)), func(key string) bool { return !strings.HasPrefix(key, uidKey) })
}

// Observe implements actions.Observer.
func (s step) Observe(ctx context.Context, site string) (json.RawMessage, error) {
	options := metav1.ListOptions{LabelSelector: s.Selector}
	if !s.Mirror {
		options.Limit = 1
	}
	found, err := s.clusters[site].list(ctx, options)
	if err != nil && s.Mirror { // Otherwise the step needs no access to the active site.
		return nil, err
	}
	seen := baseline{}
	for i, w := range found.all {
		if i == 0 && w.meta.UID != "" {
			seen[uidKey+string(w.meta.UID)] = 0
		}
		if s.Mirror {
			seen[w.String()] = w.replicas
		}
	}
	return json.Marshal(seen)
}

// during returns the step as it applies to a move.
func (s step) during(move actions.Move) step {
	_ = json.Unmarshal(move.Baseline, &s.baseline) // Without one, Replicas applies.
	s.kept, _ = keptAt(move, move.To)
	return s
}

// oneCluster reports whether the site that we go to is known to be the one that we leave, without asking that.
func (s step) oneCluster(move actions.Move, to sight) bool {
	return s.clusters[move.From].context == s.clusters[move.To].context || slices.ContainsFunc(to.all, func(w workload) bool {
		_, seen := s.baseline[uidKey+string(w.meta.UID)]
		return seen
	})
}

func oneClusterFinding(move actions.Move) actions.Finding {
	return actions.Finding{
		Cause: "one-cluster", Text: "the contexts of " + move.From + " and " + move.To + " lead to one cluster, so the step starts nothing at another site",
		Cure: "Give each site the context of its own cluster. If one is a copy of the other's etcd, create its workloads afresh.",
	}
}

func oneClusterError(move actions.Move) error {
	finding := oneClusterFinding(move)
	return actions.Permanent(fmt.Errorf("%s. %s", finding.Text, finding.Cure))
}
