package alert

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"

	"failover-monitor/actions"
	"failover-monitor/internal/remote"
	"failover-monitor/internal/scrub"
)

// maxText is below Slack's 40,000 characters even if every character needs escaping.
const maxText = 7900

// escape covers exactly what Slack would read as a link or a mention. It decodes no other entity.
var escape = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;")

// Slack returns the channel for an incoming webhook. Posts begin with service.
func Slack(service, webhook string) Channel {
	return slack{client: remote.Client(nil), service: service, webhook: webhook, takesAnything: new(atomic.Bool)}
}

type slack struct {
	client           *http.Client
	service, webhook string
	origin           Origin
	// takesAnything is set once the server has accepted a probe. It may have posted it, so it gets no other.
	takesAnything *atomic.Bool
}

func (slack) Name() string             { return "Slack" }
func (slack) Takes(action Action) bool { return action != Repeat }
func (s slack) Destination() string    { return fingerprint(s.webhook) }

func (s slack) from(origin Origin) Channel {
	s.origin = origin
	return s
}

func (s slack) Send(ctx context.Context, message Message) error {
	news, advice := message.words(s.origin)
	advice = scrub.Cut(advice, maxText/2)
	body, err := json.Marshal(struct {
		Text     string `json:"text"`
		Markdown bool   `json:"mrkdwn"`
	}{Text: escape.Replace(scrub.Cut(s.service+": "+news, maxText-len(advice)) + advice)})
	if err != nil {
		return err
	}
	reply, err := s.post(ctx, body)
	if err == nil && declines(reply) {
		err = actions.Permanent(fmt.Errorf("the reply is %s", reply))
	}
	return err
}

func (s slack) post(ctx context.Context, body []byte) (string, error) {
	return remote.Send(ctx, s.client, remote.Request{Method: http.MethodPost, URL: s.webhook, JSON: body})
}

// declines reports whether a 2xx reply says in so many words that nothing was posted. Slack's is "ok", but
// each compatible server has its own.
func declines(reply string) bool {
	said := struct {
		OK      bool `json:"ok"`
		Success bool `json:"success"`
	}{true, true}
	return json.Unmarshal([]byte(reply), &said) == nil && (!said.OK || !said.Success)
}

// Slack's words for a post that it cannot read, and for a webhook that has been revoked. Both come with status 400.
var (
	unreadable = []string{"invalid_payload", "no_text", "missing_text_or_fallback_or_attachments"}
	revoked    = "invalid_token"
)

// inconclusive has the statuses with which a live server may meet a probe. A relay that crashes on it gives 500.
var inconclusive = []int{
	http.StatusBadRequest, http.StatusUnsupportedMediaType, http.StatusUnprocessableEntity, http.StatusTooManyRequests, http.StatusInternalServerError,
}

// Probe sends a body that is not JSON, so that no server finds a message in it. Slack looks
// the webhook up first, and so refuses it in other words for a live one than for a dead one.
func (s slack) Probe(ctx context.Context) (proven, unproven string, err error) {
	const unknown = "that the webhook is live, because its server does not say so without a post"
	if s.takesAnything.Load() {
		return "", unknown, nil
	}
	_, err = s.post(ctx, []byte("{"))
	switch status, answered := errors.AsType[*remote.StatusError](err); {
	case err == nil:
		s.takesAnything.Store(true)
	case !answered:
		return "", "", err
	case slices.Contains(unreadable, strings.TrimSpace(status.Body)):
		return "the webhook is live", "that its channel takes posts, and that somebody reads them", nil
	case strings.Contains(status.Body, revoked) || !slices.Contains(inconclusive, status.Code):
		return "", "", err
	}
	return "", unknown, nil
}
