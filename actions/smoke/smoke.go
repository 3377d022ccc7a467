// Package smoke is the step that waits until the new site is seen to serve.
package smoke

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/remote"
)

// Settings is the step's table in the configuration.
type Settings struct {
	// Resolvers must each give the new site's addresses for each of Names.
	Resolvers []string `toml:"resolvers" is:"local"`
	Names     []string `toml:"names"`
}

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	var problems setup.Problems
	st := step{sites: map[string]actions.Site{}}
	for _, site := range sites {
		st.sites[site.Name] = site
	}
	if (len(s.Resolvers) == 0) != (len(s.Names) == 0) {
		problems.Addf("names", "resolvers and names go together; list the names that are not proxied, and whom to ask")
	} else if len(s.Names) > 0 {
		problems.Names("names", s.Names)
		problems.Addresses(sites)
	}
	for _, given := range s.Resolvers {
		resolver, err := netip.ParseAddrPort(given)
		if ip, ipErr := netip.ParseAddr(given); ipErr == nil {
			resolver = netip.AddrPortFrom(ip, 53)
		} else if err != nil {
			problems.Addf("resolvers", `%q is not an IP address; write it like "192.0.2.53" or "192.0.2.53:5353"`, given)
		}
		for _, name := range s.Names {
			st.questions = append(st.questions, question{resolver, name})
		}
	}
	return st, problems
}

type step struct {
	sites     map[string]actions.Site
	questions []question
}

func (step) Traits() actions.Traits {
	return actions.Traits{Role: actions.Prove, Timeout: 10 * time.Minute}
}

// Plan shows what the resolvers say now. The standby's probes are not expected to pass yet.
func (s step) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	names := slices.Sorted(maps.Keys(s.sites[move.To].Probes))
	plan := actions.Plan{Facts: make([]string, 1+len(s.questions))}
	plan.Facts[0] = fmt.Sprintf("wait until the probes of %s are up: %s", move.To, strings.Join(names, ", "))
	plan.Unproven = []string{"that the probes of " + move.To + " come up before the step's time is over"}
	if len(s.questions) > 0 {
		plan.Unproven = append(plan.Unproven, "that the resolvers follow a change of the names in that time")
	}
	answers := make([][]string, len(s.questions))
	err := remote.Each(s.questions, func(i int, q question) (err error) {
		answers[i], err = q.ask(ctx)
		return err
	})
	for i, q := range s.questions {
		plan.Facts[1+i] = fmt.Sprintf("wait for %s: now %s", q, strings.Join(answers[i], ", "))
		if move.Survey && err == nil && !pointsAt(answers[i], s.sites[move.From].Addresses) {
			plan.Findings = append(plan.Findings, actions.Finding{
				Cause: fmt.Sprintf("elsewhere/%s/%s", q.name, q.resolver), Warning: true,
				Text: fmt.Sprintf("%s is not the addresses of %s, so it may never be those of %s", q, move.From, move.To),
				Cure: "Take a proxied name or an alias out of names.",
			})
		}
	}
	return plan, err
}

func (step) Apply(context.Context, actions.Move) error { return nil }

func (s step) Verify(ctx context.Context, move actions.Move) (string, error) {
	site := s.sites[move.To]
	err := remote.Each(slices.Sorted(maps.Keys(site.Probes)), func(_ int, name string) error {
		ctx, cancel := remote.Limit(ctx)
		defer cancel()
		if err := site.Probes[name](ctx); err != nil {
			return fmt.Errorf("waiting for the probe %s: %w", name, err)
		}
		return nil
	})
	found := fmt.Sprintf("every probe (%d) of %s is up", len(site.Probes), move.To)
	if err != nil || len(s.questions) == 0 {
		return found, err
	}
	return found + ", and every resolver gives its addresses", remote.Each(s.questions, func(_ int, q question) error {
		answers, err := q.ask(ctx)
		if err == nil && !pointsAt(answers, site.Addresses) {
			err = fmt.Errorf("waiting for %s: still %s", q, strings.Join(answers, ", "))
		}
		return err
	})
}
