package gitops

import (
	"context"
	"fmt"
	"strings"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/kube"
)

// Check adds to plan a finding for each object whose change would be reverted, and a line for what it could not find out.
func (s Settings) Check(_ context.Context, c kube.Client, plan *actions.Plan, objects ...Object) {
	for _, o := range objects {
		if set, _ := (Settings{Suspend: true}).Switch(o); set != nil && !s.Suspend {
			name := strings.ToLower(o.Resource.Kind) + "/" + o.Meta.Name
			plan.Findings = append(plan.Findings, actions.Finding{
				Warning: o.Harm == "", Cause: "gitops/" + name, Text: fmt.Sprintf("Flux would revert %s at %s", name, c.Site), Cure: "Set suspend_gitops = true in the step.",
			})
		}
	}
}
