package alert

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"failover-monitor/internal/remote"
	"failover-monitor/internal/scrub"
)

// maxText is below Slack's 40,000 characters even if every character needs escaping.
const maxText = 7900

// escape covers exactly what Slack would read as a link or a mention. It decodes no other entity.
var escape = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;")

// Slack returns the channel for an incoming webhook. Posts begin with service.
func Slack(service, webhook string) Channel {
	return slack{client: remote.Client(nil), service: service, webhook: webhook}
}

type slack struct {
	client           *http.Client
	service, webhook string
}

func (slack) Name() string      { return "Slack" }
func (slack) Takes(Action) bool { return true }

func (s slack) Send(ctx context.Context, message Message) error {
	text := message.Summary
	if message.Action == Resolve {
		text = "Resolved: " + text
	}
	if message.Cure != "" {
		text += "\n" + message.Cure
	}
	if message.Runbook != "" {
		text += "\nRunbook: " + message.Runbook
	}
	body, err := json.Marshal(struct {
		Text     string `json:"text"`
		Markdown bool   `json:"mrkdwn"`
	}{Text: escape.Replace(scrub.Cut(s.service+": "+text, maxText))})
	if err != nil {
		return err
	}
	reply, err := remote.Send(ctx, s.client, remote.Request{Method: http.MethodPost, URL: s.webhook, JSON: body})
	if err == nil && strings.TrimSpace(reply) != "ok" {
		err = fmt.Errorf("the reply is %q, not ok", scrub.Cut(reply, 80))
	}
	return err
}
