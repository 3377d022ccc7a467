// Package route53 is the step that points names in an Amazon Route 53 zone at the new site.
package route53

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/route53"
	"github.com/aws/aws-sdk-go-v2/service/route53/types"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/awsclient"
	"failover-monitor/actions/internal/batch"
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
	if s.TTL < 0 || s.TTL > math.MaxInt32 {
		problems.Addf("ttl", "Route 53 takes 0 to %d seconds; 60 is usual", math.MaxInt32)
	}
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
	linger := time.Duration(s.TTL) * time.Second
	if len(s.AliasZones) > 0 { // An alias has the TTL of its load balancer.
		linger = time.Minute
	}
	return actions.Traits{Role: actions.Route, Timeout: 5 * time.Minute, Names: s.Records, Audited: true, Linger: linger}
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

func (s step) Apply(ctx context.Context, move actions.Move) error {
	changes, err := s.survey(ctx, move.To)
	if err != nil {
		return err
	}
	changes = slices.DeleteFunc(changes, func(c change) bool { return len(c.edits) == 0 })
	note.Each(move, changes, change.String)
	var calls pacer
	sent := strings.Fields(move.Memo)
	refused, err := batch.Send(batches(changes), func(some []change) error {
		calls.wait(ctx)
		id, err := s.send(ctx, move, some)
		if err != nil {
			return err
		}
		sent = append(sent, id)
		return move.Remember(strings.Join(sent, " "))
	}, func(err error) bool { return whyInvalid(err) != "" })
	if err != nil || len(refused) == 0 {
		return err
	}
	// The same refusal meets a change that was built from a listing which no longer holds, as when a lost batch lands late.
	if changes, err = s.survey(ctx, move.To); err != nil {
		return err
	}
	var reasons []string
	for _, r := range refused {
		if describe(changes[slices.Index(s.Records, r.Change.name)].existing) != describe(r.Change.existing) {
			return fmt.Errorf("%s changed while it was being moved", r.Change.name)
		}
		reasons = append(reasons, fmt.Sprintf("Route 53 refused to change %s: %s", r.Change.name, whyInvalid(r.Err)))
	}
	return batch.Failure(append(reasons, obstacles(changes)...))
}

// send makes one batch, and returns its ID.
func (s step) send(ctx context.Context, move actions.Move, changes []change) (string, error) {
	all := &types.ChangeBatch{Comment: aws.String("failover-monitor " + move.Run.ID)}
	for _, c := range changes {
		all.Changes = append(all.Changes, c.edits...)
	}
	if err := move.Cross(); err != nil {
		return "", err
	}
	output, err := awsclient.Call(ctx, s.client.ChangeResourceRecordSets, &sdk.ChangeResourceRecordSetsInput{HostedZoneId: &s.ZoneID, ChangeBatch: all})
	if err != nil {
		return "", fmt.Errorf("changing records: %w", err)
	}
	if output.ChangeInfo == nil {
		return "", errors.New("the reply names no change")
	}
	return aws.ToString(output.ChangeInfo.Id), nil
}

// whyInvalid returns the reasons for which a batch's contents were refused, or "" for any other error.
func whyInvalid(err error) string {
	invalid, ok := errors.AsType[*types.InvalidChangeBatch](err)
	if !ok {
		return ""
	}
	return "InvalidChangeBatch: " + cmp.Or(strings.Join(invalid.Messages, ", "), invalid.ErrorMessage())
}

func obstacles(changes []change) (reasons []string) {
	for _, c := range changes {
		if c.obstacle != "" {
			reasons = append(reasons, c.obstacle)
		}
	}
	return reasons
}

func (s step) Verify(ctx context.Context, move actions.Move) (string, error) {
	changes, err := s.survey(ctx, move.To)
	if err != nil {
		return "", err
	}
	for _, c := range changes {
		if len(c.edits) > 0 {
			return "", fmt.Errorf("%s is still %s", c.name, describe(c.existing))
		}
	}
	if err := batch.Failure(obstacles(changes)); err != nil {
		return "", err
	}
	found := fmt.Sprintf("every name (%d) points at %s", len(changes), strings.Join(s.addresses[move.To], ", "))
	if move.Memo == "" { // There was nothing to change, or the reply with the change's ID was lost.
		return found, nil
	}
	// A listing includes changes that the name servers do not have yet.
	var calls pacer
	for id := range strings.FieldsSeq(move.Memo) {
		calls.wait(ctx)
		output, err := awsclient.Call(ctx, s.client.GetChange, &sdk.GetChangeInput{Id: &id}, "NoSuchChange")
		if err != nil {
			return "", err
		}
		if output.ChangeInfo == nil || output.ChangeInfo.Status != types.ChangeStatusInsync {
			return "", errors.New("waiting for the change to reach Route 53's name servers")
		}
	}
	return found + ", on all of Route 53's name servers", nil
}
