package accelerator

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/globalaccelerator"
	"github.com/aws/aws-sdk-go-v2/service/globalaccelerator/types"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/awsclient"
	"failover-monitor/actions/internal/setup"
)

func (s step) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	var plan actions.Plan
	for _, d := range dials(move) {
		group, err := s.look(ctx, d.site)
		if err != nil {
			return plan, err
		}
		if change := d.change(group); change != "" {
			plan.Changes = append(plan.Changes, change)
		} else {
			plan.Begun, plan.Facts = true, append(plan.Facts, fmt.Sprintf("the dial of %s is at %g%% already", d.site, d.want))
		}
		if d.site != move.To {
			continue
		}
		if err := d.unusable(group); err != nil {
			setup.Fail(&plan, "no-endpoint", err.Error(), "Give it the site's load balancer, with a weight above 0.")
		} else if !healthy(group) { // As is usual while the standby's workloads are at zero.
			setup.Unproven(&plan, "that an endpoint of %s becomes healthy: none is now, and until one is, traffic goes to any group that has one", d.site)
		}
		if move.Survey && *group.TrafficDialPercentage > 0 {
			setup.Warn(&plan, "standby-dial", "the dial of the standby, "+d.site+", is not at zero", "Turn it to 0.")
		}
	}
	if setup.Rehearsed(move) {
		s.inspect(ctx, &plan, move)
		setup.Unproven(&plan, "that the credentials may turn the dials: AWS has no dry run")
	}
	return plan, nil
}

// weighted reports whether an endpoint gets a share of its group's traffic. The default weight is 128.
func weighted(e types.EndpointDescription) bool { return e.Weight == nil || *e.Weight > 0 }

func healthy(group *types.EndpointGroup) bool {
	return slices.ContainsFunc(group.EndpointDescriptions, func(e types.EndpointDescription) bool {
		return weighted(e) && e.HealthState == types.HealthStateHealthy
	})
}

// inspect looks at the listener and the accelerator, whose ARNs begin a group's.
func (s step) inspect(ctx context.Context, plan *actions.Plan, move actions.Move) {
	listener, _, _ := strings.Cut(s.groups[move.To], "/endpoint-group/")
	if other, _, _ := strings.Cut(s.groups[move.From], "/endpoint-group/"); other != listener {
		setup.Fail(plan, "listeners", "the two endpoint groups belong to different listeners, so no traffic would pass from one to the other",
			"Name the two groups of one listener, and use a step for each listener.")
	}
	accelerator, _, _ := strings.Cut(listener, "/listener/")
	switch output, err := awsclient.Call(ctx, s.client.DescribeAccelerator, &globalaccelerator.DescribeAcceleratorInput{AcceleratorArn: &accelerator}); {
	case err != nil:
		setup.Unproven(plan, "that the accelerator is enabled, which takes globalaccelerator:DescribeAccelerator (%s)", err)
	case output.Accelerator == nil || output.Accelerator.Enabled == nil:
		setup.Unproven(plan, "that the accelerator is enabled: the reply does not say")
	case !*output.Accelerator.Enabled:
		setup.Fail(plan, "disabled", "the accelerator is disabled, so its dials move no traffic", "Enable it, or correct endpoint_groups.")
	}
	// A listener has one group in a region at most, so they fit on a page.
	output, err := awsclient.Call(ctx, s.client.ListEndpointGroups, &globalaccelerator.ListEndpointGroupsInput{ListenerArn: &listener, MaxResults: aws.Int32(100)})
	if err != nil {
		setup.Unproven(plan, "that the listener has no other group, which takes globalaccelerator:ListEndpointGroups (%s)", err)
		return
	}
	for _, group := range output.EndpointGroups {
		if arn := aws.ToString(group.EndpointGroupArn); arn != s.groups[move.From] && arn != s.groups[move.To] && aws.ToFloat32(group.TrafficDialPercentage) > 0 {
			setup.Warn(plan, "third-group/"+arn, arn+" has its dial open too, and would keep the clients nearest to it", "Turn it to 0, unless it should serve.")
		}
	}
}
