package standin

import (
	"encoding/json"
	"net/http"
	"slices"
	"strconv"
)

// PagerDuty stands in for the Events API v2.
type PagerDuty struct {
	Service
	routingKeys []string
	alerts      []*Alert
}

// Alert is one alert, from the trigger that opened it.
type Alert struct {
	Key, Summary, Severity string
	Details                map[string]string
	// Triggers counts the trigger events, the first included.
	Triggers int
	// Latest is the summary of the last of them, which the alert shows only in its log.
	Latest   string
	Resolved bool
	// Integration is the index of the routing key that it came through. No other reaches it.
	Integration int
}

type event struct {
	RoutingKey string `json:"routing_key"`
	Action     string `json:"event_action"`
	DedupKey   string `json:"dedup_key"`
	Payload    struct {
		Summary  string            `json:"summary"`
		Source   string            `json:"source"`
		Severity string            `json:"severity"`
		Details  map[string]string `json:"custom_details"`
	} `json:"payload"`
}

type eventReply struct {
	Status   string   `json:"status"`
	Message  string   `json:"message"`
	DedupKey string   `json:"dedup_key,omitempty"`
	Errors   []string `json:"errors,omitempty"`
}

// NewPagerDuty returns a service with the given integration keys.
func NewPagerDuty(routingKeys ...string) *PagerDuty {
	p := &PagerDuty{routingKeys: routingKeys}
	p.mux.HandleFunc("POST /v2/enqueue", p.enqueue)
	return p
}

func (e event) fault() string {
	switch p := e.Payload; {
	case len(e.DedupKey) > 255:
		return "'dedup_key' is too long"
	case e.Action == "resolve" || e.Action == "acknowledge":
		if e.DedupKey == "" {
			return "'dedup_key' is missing"
		}
	case e.Action != "trigger":
		return "'event_action' is invalid"
	case p.Summary == "" || p.Source == "" || len([]rune(p.Summary)) > 1024:
		return "'payload.summary' or 'payload.source' is missing or too long"
	case !slices.Contains([]string{"critical", "error", "warning", "info"}, p.Severity):
		return "'payload.severity' is invalid"
	}
	return ""
}

func (p *PagerDuty) enqueue(w http.ResponseWriter, r *http.Request) {
	var e event
	err := json.NewDecoder(r.Body).Decode(&e)
	integration := slices.Index(p.routingKeys, e.RoutingKey)
	if err == nil && integration < 0 {
		http.Error(w, "Invalid routing key", http.StatusBadRequest)
		return
	}
	if fault := e.fault(); err != nil || fault != "" {
		writeJSON(w, http.StatusBadRequest, eventReply{Status: "invalid event", Message: "Event object is invalid", Errors: []string{fault}})
		return
	}
	if e.DedupKey == "" {
		e.DedupKey = "generated-" + strconv.Itoa(len(p.alerts))
	}
	switch i := slices.IndexFunc(p.alerts, func(a *Alert) bool { return a.Key == e.DedupKey && a.Integration == integration && !a.Resolved }); {
	case e.Action == "trigger" && i < 0:
		p.alerts = append(p.alerts, &Alert{
			Key: e.DedupKey, Summary: e.Payload.Summary, Severity: e.Payload.Severity, Details: e.Payload.Details,
			Triggers: 1, Latest: e.Payload.Summary, Integration: integration,
		})
	case e.Action == "trigger":
		p.alerts[i].Triggers++
		p.alerts[i].Latest = e.Payload.Summary
	case e.Action == "resolve" && i >= 0:
		p.alerts[i].Resolved = true
	}
	writeJSON(w, http.StatusAccepted, eventReply{Status: "success", Message: "Event processed", DedupKey: e.DedupKey})
}

// ResolveByHand resolves every alert, as a person can.
func (p *PagerDuty) ResolveByHand() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, a := range p.alerts {
		a.Resolved = true
	}
}

// Alerts returns every alert so far, oldest first.
func (p *PagerDuty) Alerts() []Alert {
	p.mu.Lock()
	defer p.mu.Unlock()
	alerts := make([]Alert, len(p.alerts))
	for i, a := range p.alerts {
		alerts[i] = *a
	}
	return alerts
}
