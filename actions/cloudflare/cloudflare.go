// Package cloudflare is the step that points DNS names at the new site.
package cloudflare

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/batch"
	"failover-monitor/actions/internal/cfclient"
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
	client := cfclient.New(&problems, s.URL, s.Token, s.ZoneID)
	addresses := problems.Addresses(sites)
	return &step{zone: zone{Client: client}, names: s.Records, ttl: s.TTL, batchLimit: s.BatchLimit, addresses: addresses}, problems
}

type step struct {
	zone       zone
	names      []string
	ttl        int
	batchLimit int
	addresses  map[string][]string
}

func (s *step) Traits() actions.Traits {
	return actions.Traits{Role: actions.Route, Timeout: cfclient.Timeout, Names: s.names, Audited: true, Linger: cached(s.ttl)}
}

// survey reads every name and works out what it still needs.
func (s *step) survey(ctx context.Context, z zone, to string) ([]change, error) {
	records, err := z.list(ctx, s.names)
	if err != nil {
		return nil, fmt.Errorf("listing DNS records: %w", err)
	}
	changes := make([]change, len(s.names))
	for i, name := range s.names {
		changes[i] = diff(name, records[name], s.addresses[to], s.ttl)
	}
	return changes, nil
}

func (s *step) Apply(ctx context.Context, move actions.Move) error {
	if err := s.zone.Budget.Wait(ctx); err != nil {
		return err
	}
	all, err := s.survey(ctx, s.zone, move.To)
	if err != nil {
		return s.zone.Doubt(err)
	}
	changes := slices.DeleteFunc(slices.Clone(all), func(c change) bool { return c.size() == 0 })
	// Noted first: once the batch has run, nothing else knows the old values.
	note.Each(move, changes, change.String)
	warnOfTargets(move, changes)
	refused, err := batch.Send(batches(changes, s.batchLimit), func(some []change) error { return s.send(ctx, move, merge(some)) }, divisible)
	if err != nil || len(refused) == 0 {
		return s.zone.Doubt(err)
	}
	var reasons []string
	for _, r := range refused {
		reasons = append(reasons, fmt.Sprintf("Cloudflare refused to change %s: %s", r.Change.name, cfclient.Refusal(r.Err)))
	}
	return batch.Failure(append(reasons, missing(all)...))
}

// warnOfTargets pages of names that will not serve. They are sent all the same: the old site serves nobody either.
func warnOfTargets(move actions.Move, changes []change) {
	var plan actions.Plan
	for _, c := range changes {
		c.checkTarget(&plan)
	}
	note.Findings(move, plan.Findings)
}

// send makes one batch. A TTL that the plan may not allow is no reason to leave the names at a dead site.
func (s *step) send(ctx context.Context, move actions.Move, e edits) error {
	if err := move.Cross(); err != nil {
		return err
	}
	err := s.zone.apply(ctx, e)
	if divisible(err) && e.hasLowTTL() {
		if err := move.Cross(); err != nil {
			return err
		}
		e.raiseTTL()
		if err = s.zone.apply(ctx, e); err == nil {
			move.Note(actions.Note{Text: fmt.Sprintf("a TTL of %d was refused, so it is %d", s.ttl, leastTTL)})
		}
	}
	if divisible(err) { // More batches follow.
		if late := s.zone.Budget.Wait(ctx); late != nil {
			return fmt.Errorf("Cloudflare refuses many changes, the last with %w; %w", cfclient.Refusal(err), late)
		}
	}
	if err != nil {
		return fmt.Errorf("changing DNS records: %w", err)
	}
	return nil
}

func missing(changes []change) (reasons []string) {
	for _, c := range changes {
		if len(c.existing) == 0 {
			reasons = append(reasons, "no A, AAAA or CNAME record to move for "+c.name+", so create it in Cloudflare")
		}
	}
	return reasons
}

func (s *step) Verify(ctx context.Context, move actions.Move) (string, error) {
	changes, err := s.survey(ctx, s.zone, move.To)
	if err != nil {
		return "", s.zone.Doubt(err)
	}
	for _, c := range changes {
		if c.size() > 0 {
			return "", fmt.Errorf("%s is still %s", c.name, describe(c.existing))
		}
	}
	if err := batch.Failure(missing(changes)); err != nil {
		return "", s.zone.Budget.Doubt(err) // A listing can come back empty by a fault of the service.
	}
	return fmt.Sprintf("every name (%d) points at %s", len(s.names), strings.Join(s.addresses[move.To], ", ")), nil
}
