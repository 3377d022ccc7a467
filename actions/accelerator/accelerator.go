// Package accelerator is the step that turns the traffic dials of an AWS Global Accelerator.
package accelerator

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/globalaccelerator"
	"github.com/aws/aws-sdk-go-v2/service/globalaccelerator/types"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/awsclient"
	"failover-monitor/actions/internal/setup"
)

// region is the only one that serves the API.
const region = "us-west-2"

// Settings is the step's table in the configuration.
type Settings struct {
	// EndpointGroups has each site's endpoint group ARN.
	EndpointGroups map[string]string `toml:"endpoint_groups" is:"required,word"`
	awsclient.Settings
}

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	var problems setup.Problems
	setup.Distinct(&problems, "endpoint_groups", s.EndpointGroups, sites)
	client := globalaccelerator.NewFromConfig(s.Config(&problems, region))
	return step{client: client, groups: s.EndpointGroups}, problems
}

type step struct {
	client *globalaccelerator.Client
	groups map[string]string
}

func (step) Traits() actions.Traits {
	// A dial steers only new connections. One that is open stays at the old site, for this long if it is idle.
	const idleTimeout = 340 * time.Second
	return actions.Traits{Role: actions.Route, Timeout: 3 * time.Minute, Audited: true, Linger: idleTimeout}
}

// dial is where a site's dial should be.
type dial struct {
	site string
	want float32
}

// dials has the new site first, so that there is never a moment with both at zero.
func dials(move actions.Move) []dial { return []dial{{move.To, 100}, {move.From, 0}} }

func (s step) look(ctx context.Context, site string) (*types.EndpointGroup, error) {
	output, err := awsclient.Call(ctx, s.client.DescribeEndpointGroup, &globalaccelerator.DescribeEndpointGroupInput{EndpointGroupArn: new(s.groups[site])})
	if err == nil && (output.EndpointGroup == nil || output.EndpointGroup.TrafficDialPercentage == nil) {
		err = errors.New("the reply does not describe it")
	}
	if err != nil {
		return nil, fmt.Errorf("the endpoint group of %s: %w", site, err)
	}
	return output.EndpointGroup, nil
}

func (d dial) change(group *types.EndpointGroup) string {
	if *group.TrafficDialPercentage == d.want {
		return ""
	}
	return fmt.Sprintf("the dial of %s: %g%% -> %g%%", d.site, *group.TrafficDialPercentage, d.want)
}

// unusable refuses a new site's group that has nowhere to send traffic.
func (d dial) unusable(group *types.EndpointGroup) error {
	switch {
	case d.want == 0 || slices.ContainsFunc(group.EndpointDescriptions, weighted):
		return nil
	case len(group.EndpointDescriptions) == 0:
		return actions.Permanent(fmt.Errorf("the endpoint group of %s has no endpoints", d.site))
	}
	return actions.Permanent(fmt.Errorf("every endpoint in the group of %s has a weight of 0, so it would get no traffic", d.site))
}

func (s step) Apply(ctx context.Context, move actions.Move) error {
	for _, d := range dials(move) {
		if err := s.turn(ctx, move, d); err != nil {
			return err
		}
	}
	return nil
}

// turn returns nil only once it has read the dial back where it should be.
func (s step) turn(ctx context.Context, move actions.Move, d dial) error {
	group, err := s.look(ctx, d.site)
	if err == nil {
		err = d.unusable(group)
	}
	if err != nil || d.change(group) == "" {
		return err
	}
	move.Note(actions.Note{Text: d.change(group)})
	if err := move.Cross(); err != nil {
		return err
	}
	// EndpointConfigurations stays nil: an empty list may remove the endpoints.
	_, err = awsclient.Call(ctx, s.client.UpdateEndpointGroup,
		&globalaccelerator.UpdateEndpointGroupInput{EndpointGroupArn: new(s.groups[d.site]), TrafficDialPercentage: aws.Float32(d.want)}, "ConflictException")
	if err != nil {
		return fmt.Errorf("turning the dial of %s: %w", d.site, err)
	}
	return s.confirm(ctx, d)
}

func (s step) confirm(ctx context.Context, d dial) error {
	group, err := s.look(ctx, d.site)
	if err != nil {
		return err
	}
	if change := d.change(group); change != "" {
		return errors.New("still needed: " + change)
	}
	return d.unusable(group)
}

func (s step) Verify(ctx context.Context, move actions.Move) (string, error) {
	for _, d := range dials(move) {
		if err := s.confirm(ctx, d); err != nil {
			return "", err
		}
	}
	return fmt.Sprintf("the dials are at 100%% for %s and 0%% for %s", move.To, move.From), nil
}
