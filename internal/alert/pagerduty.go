package alert

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/PagerDuty/go-pagerduty"

	"failover-monitor/internal/remote"
	"failover-monitor/internal/scrub"
)

// The limits of the Events API.
const (
	maxSummary  = 1024
	maxDedupKey = 255
)

// PagerDuty returns the channel for the Events API v2 at address. Keys and summaries begin with service.
func PagerDuty(service, address, routingKey string) Channel {
	client := pagerduty.NewClient("", pagerduty.WithV2EventsAPIEndpoint(strings.TrimSuffix(address, "/")))
	transport := remote.Transport()
	client.HTTPClient = remote.Client(transport)
	return pagerDuty{client: client, transport: transport, service: service, address: address, routingKey: routingKey}
}

type pagerDuty struct {
	client                       *pagerduty.Client
	transport                    *http.Transport
	service, address, routingKey string
	origin                       Origin
}

func (pagerDuty) Name() string             { return "PagerDuty" }
func (pagerDuty) Takes(action Action) bool { return action != Post }

func (p pagerDuty) from(origin Origin) Channel {
	p.origin = origin
	return p
}

// Destination leaves the address out: through a relay, the same key still names the same alerts.
func (p pagerDuty) Destination() string { return fingerprint(p.routingKey) }

// Probe only connects. The Events API has no call that tests a key.
func (p pagerDuty) Probe(ctx context.Context) (proven, unproven string, err error) {
	return "its server can be reached", "that the routing key is valid, and that a page wakes somebody", remote.Reach(ctx, p.transport, p.address)
}

type link struct {
	Href string `json:"href"`
	Text string `json:"text"`
}

func (p pagerDuty) Send(ctx context.Context, message Message) error {
	event := &pagerduty.V2Event{
		RoutingKey: p.routingKey, Action: string(message.Action), DedupKey: scrub.Cut(p.service+"/"+message.Key, maxDedupKey),
	}
	if message.Action == Trigger {
		event.Payload = &pagerduty.V2Payload{
			Summary: scrub.Cut(p.service+": "+message.firstLine(), maxSummary), Source: p.service, Severity: message.severity(),
			Timestamp: message.At.UTC().Format(time.RFC3339),
			Details: struct {
				Evidence  string `json:"evidence"`
				Cure      string `json:"what_to_do,omitempty"`
				Runbook   string `json:"runbook,omitempty"`
				Dashboard string `json:"dashboard,omitempty"`
				Host      string `json:"monitor_host,omitempty"`
			}{message.Summary, message.Cure, message.Runbook, p.origin.Dashboard, p.origin.Host},
		}
		for _, l := range []link{{message.Runbook, "Runbook"}, {p.origin.Dashboard, "Dashboard"}} {
			if strings.HasPrefix(l.Href, "http") {
				event.Links = append(event.Links, l)
			}
		}
	}
	_, err := remote.Call(ctx, func(ctx context.Context) (*pagerduty.V2EventResponse, error) {
		response, err := p.client.ManageEventWithContext(ctx, event)
		if err == nil && response.Status != "success" {
			err = fmt.Errorf("the reply has the status %q", response.Status)
		}
		return response, err
	})
	return err
}
