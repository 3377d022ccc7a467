package status

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/readiness"
	"failover-monitor/internal/monitor/snapshot"
	"failover-monitor/internal/report"
)

// Replication is the link between the databases in the last round.
type Replication struct {
	From string `json:"from"`
	To   string `json:"to"`
	// State is streaming, broken, or unknown if To's database does not say.
	State string `json:"state"`
	// LagSeconds is the span of writes that To may lack, or nil if we cannot tell.
	LagSeconds *float64 `json:"lag_seconds"`
}

func replication(s snapshot.Snapshot) *Replication {
	from, to := s.Last.Round.Active, s.Last.Round.Standby
	if !s.Estate.Rule.Database || from.Name == "" {
		return nil
	}
	r := &Replication{State: "broken"}
	if from.Database.Replica && !to.Database.Replica {
		from, to = to, from
	} else {
		r.LagSeconds = lag(s)
	}
	switch link := to.Database.Receiver; {
	case !to.Database.Reached || link.Hidden:
		r.State = "unknown"
	case to.Database.Replica && link.Hears():
		r.State = "streaming"
	}
	r.From, r.To = from.Name, to.Name
	return r
}

func lag(s snapshot.Snapshot) *float64 {
	if loss := s.Last.Verdict.Loss; loss != nil {
		return new(loss.Seconds())
	}
	return nil
}

// traffic says how much of it a site has by the journal: all, none or, while the routes may disagree, some.
func traffic(s snapshot.Snapshot, site string) string {
	at := s.Active()
	if run := s.Run; run != nil && (run.Errand == nil || run.Errand.Home.IsZero()) {
		routes := slices.DeleteFunc(slices.Clone(run.Steps), func(step actions.StepRecord) bool { return step.Role != actions.Route || step.Aside != "" })
		left := func(step actions.StepRecord) bool {
			return (step.Status != actions.Done && step.Status != actions.Skipped) || s.Undone[run.ID+"/"+step.Name] != ""
		}
		touched := func(step actions.StepRecord) bool { return step.Attempted || step.Crossed || !left(step) }
		if slices.ContainsFunc(routes, left) {
			if at = run.From; slices.ContainsFunc(routes, touched) {
				return "some"
			}
		}
	}
	if site == at {
		return "all"
	}
	return "none"
}

// Approval is what a person who approves a failover is deciding.
type Approval struct {
	From     string `json:"from"`
	To       string `json:"to"`
	Evidence string `json:"evidence"`
	// Loss words the expected data loss, and LossSeconds is the estimate behind that, or nil.
	Loss        string   `json:"expected_loss"`
	LossSeconds *float64 `json:"expected_loss_seconds"`
	// Plan is the steps, in order.
	Plan []PlannedStep `json:"plan"`
}

// PlannedStep is a step of the plan, and what its role does.
type PlannedStep struct {
	Name string `json:"name"`
	Does string `json:"does"`
}

// ApprovalOf returns nil unless a failover is waiting for approval.
func ApprovalOf(s snapshot.Snapshot) *Approval {
	if s.Last.Verdict.Reason != decide.AwaitingApproval || !s.Current() || s.Latch != nil {
		return nil
	}
	run := s.Last.OutageRun(s.Estate)
	a := &Approval{From: run.From, To: run.To, Evidence: run.Reason, Loss: "none; the plan promotes no database", LossSeconds: lag(s), Plan: []PlannedStep{}}
	does := map[actions.Role]string{
		actions.Report: "tells people", actions.Check: "checks " + run.To, actions.Prepare: "prepares " + run.To, actions.Fence: "stops " + run.From,
		actions.Promote: "makes " + run.To + " take the writes", actions.Route: "sends traffic to " + run.To, actions.Prove: "shows that " + run.To + " serves",
	}
	for _, stage := range s.Estate.Plan {
		role := stage.Step.Traits().Role
		if a.Plan = append(a.Plan, PlannedStep{stage.Name, cmp.Or(does[role], string(role))}); role == actions.Promote {
			a.Loss = report.ExpectedLoss(run.Evidence)
		}
	}
	return a
}

// Stakes words the expected loss and the plan, on a line each.
func (a Approval) Stakes() string {
	var steps []string
	for i, step := range a.Plan {
		steps = append(steps, fmt.Sprintf("%d. %s (%s)", i+1, step.Name, step.Does))
	}
	return fmt.Sprintf("Expected data loss: %s.\nPlan: %s.", a.Loss, strings.Join(steps, ", "))
}

// outdated reports whether something is wrong now that a check did not see.
func outdated(s snapshot.Snapshot, r *readiness.Readiness) bool {
	v := s.Last.Verdict
	unseen := func(f decide.Finding) bool {
		// A check leaves out the fault that a hold repeats.
		return f.Reason != decide.StandbyUnusable && !slices.ContainsFunc(r.Findings, func(seen readiness.Finding) bool { return seen.Subject == string(f.Reason) })
	}
	return !s.Current() || v.Reason != decide.Healthy || s.Seat.Unled != "" || (r.Ready && s.Storage.Error != "") ||
		slices.ContainsFunc(slices.Concat(v.Holds, v.Faults), unseen)
}
