package kubernetes

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/gitops"
	"failover-monitor/actions/internal/kube"
	"failover-monitor/actions/internal/note"
	"failover-monitor/internal/remote"
)

// Restore implements actions.Restorer.
func (s step) Restore() actions.Step { return restorer{s.clusters} }

// restorer puts back what runs have raised at the standby.
type restorer struct{ clusters map[string]*cluster }

func (restorer) Traits() actions.Traits {
	return actions.Traits{Role: actions.Prepare, Timeout: 2 * time.Minute}
}

// putBack is a change at a site.
type putBack struct {
	change
	at *cluster
}

func (p putBack) String() string {
	return fmt.Sprintf("at %s, %s/%s", p.at.namespace.Site, p.at.namespace.Name, p.change)
}

// undoing is what is left to put back.
type undoing struct {
	// stages come one after another. An autoscaler would raise the count again if that came before its floor.
	stages [3][]putBack
	// gone has a line for each object that no longer exists.
	gone       []string
	oneCluster bool
}

const (
	scalerStage = iota
	countStage
	switchStage
)

func (u undoing) all() []putBack { return slices.Concat(u.stages[:]...) }

func (r restorer) survey(ctx context.Context, move actions.Move) (u undoing, err error) {
	if len(move.Kept) == 0 {
		return u, nil
	}
	sites := []string{move.From, move.To}
	var records [2]kept
	var live [2]map[string]object
	err = remote.Each(sites, func(i int, site string) (err error) {
		if records[i], err = keptAt(move, site); err == nil {
			live[i], err = r.clusters[site].objects(ctx, records[i])
		}
		return err
	})
	if err != nil {
		return u, err
	}
	u.oneCluster = r.clusters[move.From].context == r.clusters[move.To].context
	for name, o := range live[0] {
		u.oneCluster = u.oneCluster || (o.meta.UID != "" && o.meta.UID == live[1][name].meta.UID)
	}
	if u.oneCluster {
		return u, nil
	}
	for i, site := range sites {
		for _, name := range slices.Sorted(maps.Keys(records[i].Objects)) {
			if o, ok := live[i][name]; ok && o.meta.UID == records[i].Objects[name].UID {
				u.add(r.clusters[site], o, records[i].Objects[name].values, site == move.From)
			} else if site == move.From {
				u.gone = append(u.gone, fmt.Sprintf("%s at %s has been deleted or made anew, and is left alone", name, site))
			}
		}
	}
	return u, nil
}

// add takes nothing away from the site that has the traffic. There it only lets Flux and the downscaler back in.
func (u *undoing) add(at *cluster, o object, was values, standby bool) {
	parts := [3]values{scalerStage: {Annotations: kube.Annotations{}}, switchStage: {Annotations: kube.Annotations{}}}
	if _, isWorkload := o.counts[replicasField]; standby && isWorkload {
		parts[countStage].Counts = was.Counts
	} else if standby {
		parts[scalerStage].Counts = was.Counts
	}
	for name, value := range was.Annotations {
		if gitops.IsSwitch(name) || name == excluded || (standby && name == downscaled) {
			parts[switchStage].Annotations[name] = value
		} else if standby {
			parts[scalerStage].Annotations[name] = value
		}
	}
	for stage, part := range parts {
		for _, c := range needed(o.change(part)) {
			u.stages[stage] = append(u.stages[stage], putBack{c, at})
		}
	}
}

func (r restorer) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	u, err := r.survey(ctx, move)
	if err != nil {
		return actions.Plan{}, err
	}
	plan := actions.Plan{Facts: u.gone}
	if u.oneCluster {
		plan.Findings = append(plan.Findings, oneClusterFinding(move))
	}
	for _, p := range u.all() {
		plan.Changes = append(plan.Changes, p.String())
	}
	err = remote.Each(u.all(), func(_ int, p putBack) error { return p.at.patch(ctx, p.change, true) })
	if remote.Refused(err) {
		plan.Findings, err = append(plan.Findings, actions.Finding{Cause: "may-not-restore", Text: err.Error(), Cure: "Apply the grants that the failover had, or make that change by hand."}), nil
	}
	return plan, err
}

// Apply goes on after a refusal, so that one object does not keep the whole site up.
func (r restorer) Apply(ctx context.Context, move actions.Move) error {
	u, err := r.survey(ctx, move)
	if err != nil {
		return err
	}
	note.Each(move, u.all(), putBack.String)
	var refusal error
	for _, stage := range u.stages {
		if err := remote.Each(stage, func(_ int, p putBack) error { return p.at.patch(ctx, p.change, false) }); remote.Refused(err) {
			refusal = err
		} else if err != nil {
			return err
		}
	}
	return refusal
}

func (r restorer) Verify(ctx context.Context, move actions.Move) (string, error) {
	switch u, err := r.survey(ctx, move); {
	case err != nil:
		return "", err
	case u.oneCluster:
		return "", oneClusterError(move)
	case len(u.all()) > 0:
		return "", fmt.Errorf("not yet put back: %s", u.all()[0])
	case len(move.Kept) == 0:
		return "nothing had been raised", nil
	default:
		return strings.Join(append([]string{"what was raised at " + move.From + " is as it was"}, u.gone...), "; "), nil
	}
}
