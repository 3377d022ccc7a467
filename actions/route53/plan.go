package route53

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/route53"
	"github.com/aws/aws-sdk-go-v2/service/route53/types"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/awsclient"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/dnsname"
)

func (s step) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	var plan actions.Plan
	changes, err := s.survey(ctx, move.To)
	if err != nil {
		return plan, err
	}
	for _, c := range changes {
		switch {
		case c.obstacle != "":
			setup.Fail(&plan, "obstacle/"+c.name, c.obstacle, "Correct the zone, the site's addresses, or the step's records, zone_id or alias_zones.")
		case len(c.edits) == 0:
			plan.Begun, plan.Facts = true, append(plan.Facts, fmt.Sprintf("%s: %s already", c.name, describe(c.existing)))
		default:
			plan.Changes = append(plan.Changes, c.String())
			setup.Reach(&plan, c.name, values(c.existing), s.addresses[move.To])
		}
		var ttl int64
		for _, set := range c.existing {
			ttl = max(ttl, aws.ToInt64(set.TTL))
		}
		setup.SlowTTL(&plan, c.name, int(ttl))
		if slices.ContainsFunc(c.existing, func(set recordSet) bool { return set.TrafficPolicyInstanceId != nil }) {
			setup.Warn(&plan, "traffic-policy/"+c.name, c.name+" was made by a traffic policy, which may refuse or undo a change", "Replace it with a simple record.")
		}
		if move.Survey && c.obstacle == "" && len(s.diff(c.name, c.existing, move.From).edits) > 0 {
			setup.Warn(&plan, "drift/"+c.name, fmt.Sprintf("%s is %s, which is not the addresses of %s", c.name, describe(c.existing), move.From),
				"Correct the record or the site's addresses; a failback would set it to those addresses.")
		}
	}
	if !setup.Rehearsed(move) {
		return plan, nil
	}
	if err := s.checkProtections(ctx, &plan); err != nil {
		setup.Unproven(&plan, "that no record is protected: %s", err)
	}
	if err := s.checkDelegations(ctx, &plan); err != nil {
		setup.Unproven(&plan, "that no name is under an NS delegation: %s", err)
	}
	setup.Unproven(&plan, "that the credentials may change records, for which AWS has no dry run, and that this is the zone that clients ask")
	if target := s.addresses[move.To][0]; s.AliasZones[move.To] != "" {
		setup.Unproven(&plan, "that %s is in the hosted zone %s", target, s.AliasZones[move.To])
	} else if dnsname.TypeOf(target) == "CNAME" {
		setup.Unproven(&plan, "that %s resolves", target)
	}
	return plan, nil
}

func (s step) checkProtections(ctx context.Context, plan *actions.Plan) error {
	for input := (&sdk.ListResourceRecordSetProtectionsInput{HostedZoneId: &s.ZoneID}); ; {
		output, err := awsclient.Call(ctx, s.client.ListResourceRecordSetProtections, input)
		if err != nil {
			return err
		}
		for _, p := range output.ResourceRecordSetProtections {
			if name := nameOf(p.RecordName); slices.Contains(s.Records, name) && isAddress(p.RecordType) {
				setup.Fail(plan, fmt.Sprintf("protected/%s/%s", name, p.RecordType),
					fmt.Sprintf("the %s record of %s is protected, so it cannot be changed", p.RecordType, name), "Remove the protection.")
			}
		}
		if input.NextToken = output.NextToken; input.NextToken == nil {
			return nil
		}
	}
}

// mostPages is enough for the 10,000 records that a zone may have by default.
const mostPages = 34

// checkDelegations reads the whole zone, because a delegation may be at any name above ours.
func (s step) checkDelegations(ctx context.Context, plan *actions.Plan) error {
	var calls pacer
	input := &sdk.ListResourceRecordSetsInput{HostedZoneId: &s.ZoneID, MaxItems: aws.Int32(pageSize)}
	var apex string
	for range mostPages {
		output, err := s.page(ctx, &calls, input)
		if err != nil {
			return err
		}
		for _, set := range output.ResourceRecordSets {
			owner := nameOf(set.Name)
			if apex == "" { // It is listed first.
				apex = owner
			}
			if set.Type != types.RRTypeNs || owner == apex {
				continue
			}
			for _, name := range s.Records {
				if strings.HasSuffix("."+name, "."+owner) {
					setup.Fail(plan, "delegated/"+name+"/"+owner, fmt.Sprintf("%s is under the NS delegation of %s, so resolvers ask another zone for it", name, owner),
						"Move it in that zone, or delete the NS record.")
				}
			}
		}
		if !output.IsTruncated {
			return nil
		}
		input.StartRecordName, input.StartRecordType, input.StartRecordIdentifier = output.NextRecordName, output.NextRecordType, output.NextRecordIdentifier
	}
	return errors.New("the zone is too large to read whole")
}
