// Package webhook is the step, or hook, that calls an endpoint of the user's own.
package webhook

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"regexp"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/own"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/remote"
)

// Settings is the step's table in the configuration. It takes one URL, or one for each
// site: a fence then calls the site that we leave, and any other role the site that we go to.
type Settings struct {
	URL  string            `toml:"url" is:"secret,url"`
	URLs map[string]string `toml:"urls" is:"secret,url"`
	// VerifyURL or VerifyURLs answers a GET with 2xx, and a body that matches VerifyMatch, once the work is done.
	VerifyURL   string            `toml:"verify_url" is:"url"`
	VerifyURLs  map[string]string `toml:"verify_urls" is:"url"`
	VerifyMatch string            `toml:"verify_match"`
	Headers     map[string]string `toml:"headers" is:"local"`
	Role        string            `toml:"role" oneof:"check,prepare,fence,promote,route" default:"prepare"`
	setup.TLS
}

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	var problems setup.Problems
	if (s.URL == "") == (len(s.URLs) == 0) {
		problems.Addf("url", "set either url, or urls with one for each site")
	}
	for key, table := range map[string]map[string]string{"urls": s.URLs, "verify_urls": s.VerifyURLs} {
		if len(table) > 0 {
			setup.Distinct(&problems, key, table, sites)
		}
	}
	match, err := regexp.Compile(s.VerifyMatch)
	if err != nil {
		problems.Addf("verify_match", "not a regular expression (%s); put a backslash before special characters", err)
	}
	st := step{Step: own.Step{Role: actions.Role(s.Role), Sites: sites}, settings: *s, match: match, client: problems.Client(s.TLS)}
	st.Do, st.Describe = st.do, st.describe
	if s.VerifyURL != "" || len(s.VerifyURLs) > 0 {
		st.Check = st.check
	} else if st.Role == actions.Fence {
		problems.Addf("verify_url", "missing; an accepted request does not show that a site has stopped, so a fence needs a URL that does")
	}
	return st, problems
}

type step struct {
	own.Step
	settings Settings
	match    *regexp.Regexp
	client   *http.Client
}

// site is the one whose URLs a move uses.
func (s step) site(move actions.Move) string {
	if s.Role == actions.Fence {
		return move.From
	}
	return move.To
}

func (s step) url(site string) string { return cmp.Or(s.settings.URLs[site], s.settings.URL) }

func post[T any](ctx context.Context, s step, site string, header map[string]string, body T) error {
	data, err := json.Marshal(body)
	if err == nil {
		maps.Copy(header, s.settings.Headers)
		_, err = remote.Send(ctx, s.client, remote.Request{Method: http.MethodPost, URL: s.url(site), Header: header, JSON: data})
	}
	return err
}

func (s step) do(ctx context.Context, move actions.Move) error {
	header := map[string]string{"Idempotency-Key": move.Service + "/" + move.Run.ID + "/" + move.Step}
	return remote.Declined(post(ctx, s, s.site(move), header, own.FactsOf(move)))
}

// Fire implements actions.Hook. With a URL for each site, it calls the active one.
func (s step) Fire(ctx context.Context, change actions.Change) error {
	return post(ctx, s, change.Active, map[string]string{}, change)
}

func (s step) check(ctx context.Context, move actions.Move) error {
	address := cmp.Or(s.settings.VerifyURLs[s.site(move)], s.settings.VerifyURL)
	body, err := remote.Send(ctx, s.client, remote.Request{Method: http.MethodGet, URL: address, Header: s.settings.Headers})
	if _, answered := errors.AsType[*remote.StatusError](err); answered {
		return fmt.Errorf("%w: %w", own.ErrNotYet, remote.Retry(err))
	}
	if err == nil && !s.match.MatchString(body) {
		return fmt.Errorf("%w: the answer does not match verify_match", own.ErrNotYet)
	}
	return err
}
