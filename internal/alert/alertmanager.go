package alert

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"failover-monitor/internal/remote"
	"failover-monitor/internal/scrub"
)

const (
	alertsPath = "/api/v2/alerts"
	// testLife outlasts the usual group_wait and group_interval. Nobody can resolve an alert by hand.
	testLife = 10 * time.Minute
)

// OwnLabels are those that the monitor gives every alert.
var OwnLabels = []string{"alertname", "monitor", "page", "runbook", "severity"}

// Alertmanager is what the peers of one Alertmanager cluster share.
type Alertmanager struct {
	Service            string
	Labels, Headers    map[string]string
	Username, Password string
	Token              string
	// Resend is the time between sendings of an open page, and Expire how long it outlives the last.
	Resend, Expire time.Duration
	// Transport may be nil.
	Transport http.RoundTripper
}

// Peer returns the channel for one server. A login in its URL comes before the shared one.
func (a Alertmanager) Peer(address url.URL) Channel {
	p := &peer{Alertmanager: a, client: remote.Client(a.Transport), header: http.Header{"Content-Type": {"application/json"}}}
	if address.User != nil {
		p.Username = address.User.Username()
		p.Password, _ = address.User.Password()
	}
	prefix := strings.TrimSuffix(strings.TrimRight(address.Path, "/"), alertsPath)
	address.User, address.Path = nil, prefix+alertsPath
	p.name, p.url = p.Group()+" "+address.Host+prefix, address.String()
	if p.Username != "" {
		login := base64.StdEncoding.EncodeToString([]byte(p.Username + ":" + p.Password))
		p.secrets.Add(login)
		p.header.Set("Authorization", "Basic "+login)
	} else if p.Token != "" {
		p.header.Set("Authorization", "Bearer "+p.Token)
	}
	for name, value := range a.Headers {
		p.header.Set(name, value)
	}
	return p
}

type peer struct {
	Alertmanager
	client    *http.Client
	name, url string
	header    http.Header
	secrets   scrub.Scrubber
	origin    Origin
}

func (p *peer) Name() string                { return p.name }
func (*peer) Group() string                 { return "Alertmanager" }
func (*peer) Takes(action Action) bool      { return action != Post }
func (p *peer) refreshEvery() time.Duration { return p.Resend }
func (*peer) unawaited()                    {}

func (p *peer) from(origin Origin) Channel {
	p.origin = origin
	return p
}

// Destination covers what tells our alerts from others at one server, whose address is in the name.
func (p *peer) Destination() string {
	return fingerprint(fmt.Sprint(p.Service, p.Labels, p.header.Get("X-Scope-OrgID")))
}

// Probe posts no alerts, which needs the same rights as posting one.
func (p *peer) Probe(ctx context.Context) (proven, unproven string, err error) {
	_, err = p.post(ctx)
	return "it takes alerts", "that a route leads from them to somebody", err
}

type postedAlert struct {
	Labels      map[string]string `json:"labels"`
	Annotations struct {
		Summary     string `json:"summary"`
		Description string `json:"description"`
		Runbook     string `json:"runbook_url,omitempty"`
		Dashboard   string `json:"dashboard_url,omitempty"`
		Host        string `json:"monitor_host,omitempty"`
	} `json:"annotations"`
	// Source is where its own web interface and the stock templates link to.
	Source   string    `json:"generatorURL,omitempty"`
	StartsAt time.Time `json:"startsAt"`
	EndsAt   time.Time `json:"endsAt"`
}

func (p *peer) Send(ctx context.Context, message Message) error {
	alert := postedAlert{Labels: p.labels(message), StartsAt: message.At, EndsAt: time.Now().Add(p.Expire)}
	alert.Annotations.Summary = scrub.Cut(p.Service+": "+message.firstLine(), maxSummary)
	alert.Annotations.Description, alert.Annotations.Runbook = strings.TrimSpace(message.Summary+"\n"+message.Cure), message.Runbook
	alert.Annotations.Dashboard, alert.Annotations.Host, alert.Source = p.origin.Dashboard, p.origin.Host, p.origin.Dashboard
	if message.Test {
		alert.EndsAt = time.Now().Add(testLife)
	}
	if message.Action == Resolve {
		// An end that is still to come by the server's clock is ignored, in favour of the later one that it has.
		theirs, err := p.post(ctx)
		if err != nil {
			return err
		}
		if alert.EndsAt = message.At; theirs.Before(message.At) {
			alert.StartsAt, alert.EndsAt = theirs, theirs
		}
	}
	_, err := p.post(ctx, alert)
	return err
}

func (p *peer) labels(page Message) map[string]string {
	labels := map[string]string{"alertname": alertName(page.Key), "monitor": p.Service, "page": page.Key, "severity": page.severity()}
	if page.Runbook != "" {
		labels["runbook"] = page.RunbookName()
	}
	maps.Copy(labels, p.Labels)
	return labels
}

// RunbookName leaves out where the runbooks are kept, which may differ between the members of a cluster.
// It is the file's name, also for one that the dashboard serves without the extension.
func (m Message) RunbookName() string {
	if m.Runbook == "" {
		return ""
	}
	name, anchor, _ := strings.Cut(path.Base(m.Runbook), "#")
	return strings.TrimSuffix(strings.TrimSuffix(name, ".md")+".md#"+anchor, "#")
}

// alertName names a page's kind. Alerts are mostly grouped by it, so a run's troubles do not share the name of its announcement.
func alertName(key string) string {
	parts := strings.Split(key, "/")
	if parts[0] == "member" && len(parts) > 2 {
		parts = parts[2:]
	}
	words := strings.Split(parts[0], "_")
	if parts[0] == "run" && len(parts) > 2 {
		words = append(words, strings.Split(parts[2], "_")...)
	}
	name := "Failover"
	for _, word := range words {
		if word != "" {
			name += strings.ToUpper(word[:1]) + word[1:]
		}
	}
	return name
}

// post returns a time that has passed by the server's clock. No refusal is final: a resolution that was given up would leave its alert firing.
func (p *peer) post(ctx context.Context, alerts ...postedAlert) (time.Time, error) {
	body, err := json.Marshal(append([]postedAlert{}, alerts...))
	if err != nil {
		return time.Time{}, err
	}
	passed, err := remote.Call(ctx, func(ctx context.Context) (passed time.Time, err error) {
		request, err := http.NewRequestWithContext(ctx, http.MethodPost, p.url, bytes.NewReader(body))
		if err != nil {
			return passed, err
		}
		request.Header, request.Host = p.header.Clone(), p.header.Get("Host")
		response, err := p.client.Do(request)
		if err != nil {
			return passed, err
		}
		defer response.Body.Close()
		reply, _ := io.ReadAll(response.Body) // The client has it in memory.
		if response.StatusCode >= http.StatusMultipleChoices {
			return passed, &remote.StatusError{Code: response.StatusCode, Body: p.secrets.Clean(string(reply))}
		}
		if bytes.HasPrefix(bytes.TrimSpace(reply), []byte("<")) {
			return passed, errors.New("the reply is a web page, so this is not Alertmanager's API, or a login stands before it")
		}
		if passed, err = http.ParseTime(response.Header.Get("Date")); err != nil {
			passed = time.Now().Add(-time.Minute)
		}
		return passed, nil
	})
	return passed, remote.Retry(err)
}
