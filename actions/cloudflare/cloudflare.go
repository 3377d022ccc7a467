// Package cloudflare is the step that points DNS names at the new site.
package cloudflare

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/note"
	"failover-monitor/actions/internal/setup"
)

// Settings is the step's table in the configuration.
type Settings struct {
	Token   string   `toml:"token" is:"required,secret,word"`
	ZoneID  string   `toml:"zone_id" is:"required,word"`
	Records []string `toml:"records" is:"required"`
	// TTL is set on the records that change, unless they are proxied.
	TTL int `toml:"ttl" default:"60"`
	// BatchLimit is the most changes that the zone's plan allows in one batch.
	BatchLimit int    `toml:"batch_limit" is:"positive" default:"200"`
	URL        string `toml:"url" is:"required,url" default:"https://api.cloudflare.com/client/v4"`
}

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	var problems setup.Problems
	problems.Names("records", s.Records)
	if s.TTL != 1 && (s.TTL < 30 || s.TTL > 86400) {
		problems.Addf("ttl", "Cloudflare takes 1 (automatic) or 60 to 86400 seconds, and from 30 on Enterprise plans")
	}
	zone, err := newZone(s)
	if err != nil {
		problems.Addf("token", "%s", err)
	}
	addresses := problems.Addresses(sites)
	return &step{zone: zone, names: s.Records, ttl: s.TTL, batchLimit: s.BatchLimit, addresses: addresses}, problems
}

type step struct {
	zone       zone
	names      []string
	ttl        int
	batchLimit int
	addresses  map[string][]string
}

func (s *step) Traits() actions.Traits {
	// A rate limit blocks every call for five minutes, and the step should outlast one.
	return actions.Traits{Role: actions.Route, Timeout: 6 * time.Minute, Names: s.names, Audited: true}
}

// survey reads every name and works out what it still needs.
func (s *step) survey(ctx context.Context, to string) ([]change, error) {
	records, err := s.zone.list(ctx, s.names)
	if err != nil {
		return nil, fmt.Errorf("listing DNS records: %w", err)
	}
	changes := make([]change, len(s.names))
	for i, name := range s.names {
		changes[i] = diff(name, records[name], s.addresses[to], s.ttl)
	}
	return changes, nil
}

func (s *step) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	changes, err := s.survey(ctx, move.To)
	var plan actions.Plan
	for _, c := range changes {
		switch {
		case len(c.existing) == 0:
			plan.Findings = append(plan.Findings, actions.Finding{
				Text: c.name + " has no A, AAAA or CNAME record in the zone", Cure: "Create it, or correct records or zone_id.",
			})
		case c.size() == 0:
			plan.Begun = true
			plan.Facts = append(plan.Facts, fmt.Sprintf("%s: %s already", c.name, describe(c.existing)))
		default:
			plan.Changes = append(plan.Changes, c.String())
		}
		plan.Findings = append(plan.Findings, setup.SlowTTL(c.name, c.longestTTL())...)
		if move.Survey && len(c.existing) > 0 && diff(c.name, c.existing, s.addresses[move.From], s.ttl).size() > 0 {
			plan.Findings = append(plan.Findings, actions.Finding{
				Warning: true, Text: fmt.Sprintf("%s is %s, which is not the addresses of %s", c.name, describe(c.existing), move.From),
				Cure: "Correct the record or the site's addresses; a failback would set it to those addresses.",
			})
		}
	}
	return plan, err
}

func (s *step) Apply(ctx context.Context, move actions.Move) error {
	changes, err := s.survey(ctx, move.To)
	if err != nil {
		return err
	}
	changes = slices.DeleteFunc(changes, func(c change) bool { return c.size() == 0 })
	// Noted first: once the batch has run, nothing else knows the old values.
	note.Each(move, changes, change.String)
	for _, b := range batches(changes, s.batchLimit) {
		if err := move.Cross(); err != nil {
			return err
		}
		if err := s.zone.apply(ctx, b); err != nil {
			return fmt.Errorf("changing DNS records: %w", err)
		}
	}
	return nil
}

func (s *step) Verify(ctx context.Context, move actions.Move) (string, error) {
	changes, err := s.survey(ctx, move.To)
	if err != nil {
		return "", err
	}
	var missing []string
	for _, c := range changes {
		if c.size() > 0 {
			return "", fmt.Errorf("%s is still %s", c.name, describe(c.existing))
		}
		if len(c.existing) == 0 {
			missing = append(missing, c.name)
		}
	}
	if len(missing) > 0 {
		return "", actions.Permanent(fmt.Errorf("no A, AAAA or CNAME record to move for %s; create it in Cloudflare (any other names have moved)",
			strings.Join(missing, ", ")))
	}
	return fmt.Sprintf("every name (%d) points at %s", len(s.names), strings.Join(s.addresses[move.To], ", ")), nil
}
