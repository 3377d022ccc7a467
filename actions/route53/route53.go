// Package route53 is the step that points names in an Amazon Route 53 zone at the new site.
package route53

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/route53"
	"github.com/aws/aws-sdk-go-v2/service/route53/types"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/awsclient"
	"failover-monitor/actions/internal/note"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/dnsname"
)

// Settings is the step's table in the configuration.
type Settings struct {
	ZoneID  string   `toml:"zone_id" is:"required,word"`
	Records []string `toml:"records" is:"required"`
	TTL     int64    `toml:"ttl" default:"60"`
	// AliasZones has, by site, the hosted zone ID of the load balancer that its one address names.
	// With it the records are aliases, which unlike a CNAME may stand at the apex.
	AliasZones map[string]string `toml:"alias_zones" is:"word"`
	awsclient.Settings
}

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	var problems setup.Problems
	problems.Names("records", s.Records)
	addresses := problems.Addresses(sites)
	if len(s.AliasZones) > 0 {
		setup.BySite(&problems, "alias_zones", s.AliasZones, sites)
		for _, site := range sites {
			if len(site.Addresses) > 0 && dnsname.TypeOf(site.Addresses[0]) != "CNAME" {
				problems.Addf("alias_zones."+site.Name, "an alias points at a host name, and this site's addresses are IP addresses; change one or the other")
			}
		}
	}
	client := sdk.NewFromConfig(s.Config(&problems, "us-east-1"))
	return step{Settings: *s, client: client, addresses: addresses}, problems
}

type step struct {
	Settings
	client    *sdk.Client
	addresses map[string][]string
}

func (s step) Traits() actions.Traits {
	return actions.Traits{Role: actions.Route, Timeout: 5 * time.Minute, Names: s.Records, Audited: true}
}

// survey reads every name and works out what it still needs.
func (s step) survey(ctx context.Context, to string) ([]change, error) {
	sets, err := s.list(ctx)
	if err != nil {
		return nil, err
	}
	changes := make([]change, len(s.Records))
	for i, name := range s.Records {
		changes[i] = s.diff(name, sets[name], to)
	}
	return changes, nil
}

func (s step) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	changes, err := s.survey(ctx, move.To)
	if err != nil {
		return actions.Plan{}, err
	}
	var plan actions.Plan
	for _, c := range changes {
		switch {
		case c.obstacle != "":
			plan.Findings = append(plan.Findings, actions.Finding{Text: c.obstacle, Cure: "Correct the zone, or the step's records, zone_id or alias_zones."})
		case len(c.edits) == 0:
			plan.Begun, plan.Facts = true, append(plan.Facts, fmt.Sprintf("%s: %s already", c.name, describe(c.existing)))
		default:
			plan.Changes = append(plan.Changes, c.String())
		}
		for _, set := range c.existing {
			plan.Findings = append(plan.Findings, setup.SlowTTL(c.name, int(aws.ToInt64(set.TTL)))...)
		}
	}
	protected, err := s.protections(ctx)
	plan.Findings = append(plan.Findings, protected...)
	return plan, err
}

// protections finds protected record sets, any one of which would fail the whole batch.
func (s step) protections(ctx context.Context) (findings []actions.Finding, err error) {
	for input := (&sdk.ListResourceRecordSetProtectionsInput{HostedZoneId: &s.ZoneID}); ; {
		output, err := awsclient.Call(ctx, s.client.ListResourceRecordSetProtections, input)
		if err != nil {
			return findings, fmt.Errorf("listing protections: %w", err)
		}
		for _, p := range output.ResourceRecordSetProtections {
			if slices.Contains(s.Records, nameOf(p.RecordName)) && isAddress(p.RecordType) {
				findings = append(findings, actions.Finding{
					Text: fmt.Sprintf("the %s record of %s is protected, which would fail every change", p.RecordType, nameOf(p.RecordName)), Cure: "Remove the protection.",
				})
			}
		}
		if input.NextToken = output.NextToken; input.NextToken == nil {
			return findings, nil
		}
	}
}

func (s step) Apply(ctx context.Context, move actions.Move) error {
	changes, err := s.survey(ctx, move.To)
	if err != nil {
		return err
	}
	changes = slices.DeleteFunc(changes, func(c change) bool { return len(c.edits) == 0 })
	note.Each(move, changes, change.String)
	sent := strings.Fields(move.Memo)
	for _, edits := range batches(changes) {
		if err := move.Cross(); err != nil {
			return err
		}
		output, err := awsclient.Call(ctx, s.client.ChangeResourceRecordSets,
			&sdk.ChangeResourceRecordSetsInput{HostedZoneId: &s.ZoneID, ChangeBatch: &types.ChangeBatch{Changes: edits, Comment: aws.String("failover-monitor " + move.Run.ID)}})
		if err != nil {
			return fmt.Errorf("changing records: %w", err)
		}
		if output.ChangeInfo == nil {
			return errors.New("the reply names no change")
		}
		sent = append(sent, aws.ToString(output.ChangeInfo.Id))
		if err := move.Remember(strings.Join(sent, " ")); err != nil {
			return err
		}
	}
	return nil
}

func (s step) Verify(ctx context.Context, move actions.Move) (string, error) {
	changes, err := s.survey(ctx, move.To)
	if err != nil {
		return "", err
	}
	var obstacles []string
	for _, c := range changes {
		if len(c.edits) > 0 {
			return "", fmt.Errorf("%s is still %s", c.name, describe(c.existing))
		}
		if c.obstacle != "" {
			obstacles = append(obstacles, c.obstacle)
		}
	}
	if len(obstacles) > 0 {
		return "", actions.Permanent(fmt.Errorf("%s (any other names have moved)", strings.Join(obstacles, "; ")))
	}
	found := fmt.Sprintf("every name (%d) points at %s", len(changes), strings.Join(s.addresses[move.To], ", "))
	if move.Memo == "" { // There was nothing to change, or the reply with the change's ID was lost.
		return found, nil
	}
	// A listing includes changes that the name servers do not have yet.
	for id := range strings.FieldsSeq(move.Memo) {
		output, err := awsclient.Call(ctx, s.client.GetChange, &sdk.GetChangeInput{Id: &id})
		if err != nil {
			return "", err
		}
		if output.ChangeInfo == nil || output.ChangeInfo.Status != types.ChangeStatusInsync {
			return "", errors.New("waiting for the change to reach Route 53's name servers")
		}
	}
	return found + ", on all of Route 53's name servers", nil
}
