package patroni

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/pg"
	"failover-monitor/internal/remote"
)

// Inspect sends a patch that changes nothing, and shows that we may.
func (p promoter) Inspect(ctx context.Context, move actions.Move, server *pg.Session, plan *actions.Plan) error {
	config, err := p.patch(ctx, move.To, noChange, always)
	switch {
	case err != nil:
		return err
	case config.standby():
		plan.Changes = append(plan.Changes, "Patroni at "+move.To+": remove standby_cluster")
	case !plan.Begun:
		setup.Fail(plan, "not-standby/"+move.To, "Patroni at "+move.To+" is not a standby cluster, yet the server is a replica", "Point urls and postgres at the standby cluster.")
	}
	if move.Evidence.Fence {
		plan.Changes = append(plan.Changes, "Patroni at "+move.From+": become a standby cluster")
	}
	if !move.Survey && !move.Evidence.Fence {
		return nil
	}
	sites := []string{move.To}
	if old, err := p.patch(ctx, move.From, noChange, always); err != nil {
		setup.Fail(plan, "unfenceable-cluster/"+move.From, "the cluster could not be fenced: "+err.Error(), "Check urls and the credentials.")
	} else if sites = append(sites, move.From); move.Survey && old.standby() && old.StandbyCluster.RestoreCommand != fenceCommand && !plan.Begun {
		setup.Fail(plan, "standby/"+move.From, "Patroni at "+move.From+" is a standby cluster too, so a fence would not stop the primary's other members",
			"Point urls at the members of the primary's own cluster.")
	}
	if !move.Survey {
		return nil
	}
	state, err := server.State(ctx)
	if err != nil {
		return err
	}
	p.surveyMembers(ctx, sites, state.Cluster, plan)
	if on(config.SynchronousMode) && on(config.Strict) && len(state.Replicas) == 0 {
		setup.Fail(plan, "strict/"+move.To, "no replica streams from the leader at "+move.To+", so under synchronous_mode_strict every commit would wait",
			"Start a second member there, or turn synchronous_mode_strict off.")
	}
	plan.Unproven = append(plan.Unproven, "that Patroni at "+move.To+" carries the order out: a pre_promote script or a required watchdog may stop it")
	return nil
}

// surveyMembers tries every URL, because in a run the order goes to whichever answers first.
func (a api) surveyMembers(ctx context.Context, sites []string, cluster string, plan *actions.Plan) {
	type member struct {
		site  string
		index int
	}
	var members []member
	for _, site := range sites {
		for i := range a.urls[site] {
			members = append(members, member{site, i})
		}
	}
	found := make([]actions.Plan, len(members))
	_ = remote.Each(members, func(i int, m member) error {
		// By its place in the list, since a URL may hold a password.
		name, id := fmt.Sprintf("URL %d of Patroni at %s", m.index+1, m.site), fmt.Sprintf("%s/%d", m.site, m.index+1)
		switch theirs, err := a.tryMember(ctx, a.urls[m.site][m.index]); {
		case err != nil:
			found[i].Findings = []actions.Finding{{
				Warning: !remote.Refused(err), Cause: "member/" + id, Text: fmt.Sprintf("%s would not take an order: %s", name, err),
				Cure: "Start that member and give it the others' restapi settings, or take it out of urls.",
			}}
		case theirs == "":
			found[i].Unproven = []string{"that " + name + " belongs to this database: GET /patroni gives no system identifier"}
		case theirs != cluster:
			found[i].Findings = []actions.Finding{{
				Cause: "stranger/" + id, Cure: "Point urls at the members of the cluster that postgres names.",
				Text: fmt.Sprintf("%s runs another database (system identifier %s, not %s), which would get the order", name, theirs, cluster),
			}}
		}
		return nil
	})
	for _, one := range found {
		plan.Findings, plan.Unproven = append(plan.Findings, one.Findings...), append(plan.Unproven, one.Unproven...)
	}
}

// tryMember patches a member, and returns the system identifier of its database, or "" if it does not say.
func (a api) tryMember(ctx context.Context, base string) (string, error) {
	if _, err := a.send(ctx, http.MethodPatch, base, "/config", []byte(noChange)); err != nil {
		return "", err
	}
	var status struct {
		Cluster string `json:"database_system_identifier"`
	}
	// A run does not need this path, so a proxy may well keep it from us.
	body, _ := a.send(ctx, http.MethodGet, base, "/patroni", nil)
	_ = json.Unmarshal([]byte(body), &status)
	return status.Cluster, nil
}
