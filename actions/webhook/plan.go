package webhook

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"

	"golang.org/x/net/http/httpguts"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/own"
	"failover-monitor/internal/remote"
	"failover-monitor/internal/tlsfiles"
)

// describe cannot try the POST. It shows that its server can be reached, and that the verify URL answers and takes our credentials.
func (s step) describe(ctx context.Context, move actions.Move) (actions.Plan, error) {
	target, _ := url.Parse(s.url(s.site(move)))
	plan := actions.Plan{Changes: []string{"POST to " + target.Host}, Unproven: []string{"that " + target.Host + " accepts the POST, and does the work"}}
	for _, name := range slices.Sorted(maps.Keys(s.settings.Headers)) {
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(s.settings.Headers[name]) {
			plan.Findings = append(plan.Findings, actions.Finding{
				Cause: "header/" + name, Text: fmt.Sprintf("the header %q has a character that HTTP forbids", name), Cure: "Remove it.",
			})
		}
	}
	if len(plan.Findings) > 0 {
		return plan, nil
	}
	if move.Survey {
		plan.Findings = s.reach(ctx, target)
	}
	if s.settings.VerifyURL == "" && len(s.settings.VerifyURLs) == 0 {
		return plan, nil
	}
	err := s.check(ctx, move)
	switch status, answered := errors.AsType[*remote.StatusError](err); {
	case err == nil:
		plan.Changes, plan.Facts = nil, []string{"verified already at " + target.Host}
		plan.Findings = append(plan.Findings, s.Skipped(ctx, move)...)
	case answered && (status.Code == http.StatusUnauthorized || status.Code == http.StatusForbidden):
		return plan, status
	case answered && (status.Code == http.StatusMovedPermanently || status.Code == http.StatusPermanentRedirect || status.Code == http.StatusMethodNotAllowed):
		plan.Findings = append(plan.Findings, actions.Finding{
			Cause: "verify", Text: fmt.Sprintf("the verify URL answers a GET with HTTP %d, so it would never verify", status.Code),
			Cure: "Give a URL that answers a GET itself. Redirects are not followed.",
		})
	case !errors.Is(err, own.ErrNotYet):
		return plan, err
	}
	return plan, nil
}

// reach sends no request, because many a webhook does its work whatever the method.
func (s step) reach(ctx context.Context, target *url.URL) []actions.Finding {
	files, err := tlsfiles.NewClient(s.settings.CAFile, s.settings.CertFile, s.settings.KeyFile)
	if err == nil {
		transport := remote.Transport()
		transport.TLSClientConfig = files.Config()
		err = remote.Reach(ctx, transport, target.String())
	}
	if err == nil {
		return nil
	}
	// The new site's own endpoint may be one that an earlier step starts.
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return []actions.Finding{{
		Warning: len(s.settings.URLs) > 0 && !s.Role.Irreversible() && !untrusted,
		Cause:   "unreachable", Text: fmt.Sprintf("cannot reach %s: %s", target.Host, err), Cure: "Check the URL, the firewall and the certificate.",
	}}
}
