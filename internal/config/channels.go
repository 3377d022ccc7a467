package config

import (
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"failover-monitor/internal/alert"
	"failover-monitor/internal/alert/courier"
	"failover-monitor/internal/remote"
	"failover-monitor/internal/tlsfiles"
	"failover-monitor/internal/tomlfile"
)

// Alertmanager is the peers of one Alertmanager cluster.
type Alertmanager struct {
	URLs     []string          `toml:"urls" is:"required,url"`
	Labels   map[string]string `toml:"labels"`
	Resend   time.Duration     `toml:"resend" is:"positive" default:"1m"`
	Expire   time.Duration     `toml:"expire" is:"positive" default:"24h"`
	Username string            `toml:"username"`
	Password string            `toml:"password" is:"secret"`
	Token    string            `toml:"token" is:"secret,word"`
	Headers  map[string]string `toml:"headers"`
	CAFile   string            `toml:"ca_file" is:"path"`
	CertFile string            `toml:"cert_file" is:"path"`
	KeyFile  string            `toml:"key_file" is:"path"`
}

// Notify is mail, and chat and push services.
type Notify struct {
	URLs []string `toml:"urls" is:"required,secret"`
}

var labelName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)

// channels builds those whose keys are sound, so that a faulty configuration can still be paged.
func (d *decoder) channels(c *Config) {
	if key := c.PagerDuty.RoutingKey; key != "" && len(key) != 32 {
		d.Addf("pagerduty.routing_key", "has %d characters, and an Events API v2 integration key has 32; copy it again", len(key))
	}
	if c.PagerDuty.RoutingKey != "" && c.PagerDuty.URL != "" {
		c.Channels = append(c.Channels, alert.PagerDuty(c.Name, c.PagerDuty.URL, c.PagerDuty.RoutingKey))
	}
	if c.Slack.Webhook != "" {
		c.Channels = append(c.Channels, alert.Slack(c.Name, c.Slack.Webhook))
	}
	if c.Alertmanager != nil {
		c.Channels = append(c.Channels, d.peers(c)...)
	}
	if c.Notify != nil {
		c.Channels = append(c.Channels, alert.Notify(c.Name, d.couriers(c.Notify))...)
	}
}

func (d *decoder) peers(c *Config) (peers []alert.Channel) {
	a := c.Alertmanager
	d.labelsAndHeaders(a)
	// Pages are sent again after a round.
	if least := 3 * max(a.Resend, c.Detect.Interval); a.Expire < least {
		d.Addf("alertmanager.expire", "is so short that an alert could resolve itself between two sendings; make it at least %s", least)
	}
	if (a.Username == "") != (a.Password == "") && d.Sound("alertmanager.username") && d.Sound("alertmanager.password") {
		d.Addf("alertmanager.username", "username and password go together; set both")
	} else if a.Token != "" && a.Username != "" {
		d.Addf("alertmanager.token", "cannot be sent beside a username and password; remove one or the other")
	}
	files, err := tlsfiles.NewClient(a.CAFile, a.CertFile, a.KeyFile)
	if err != nil {
		d.Addf("alertmanager.ca_file", "%s", err)
		return nil
	}
	shared := alert.Alertmanager{
		Service: c.Name, Labels: a.Labels, Headers: a.Headers, Username: a.Username, Password: a.Password, Token: a.Token,
		Resend: a.Resend, Expire: a.Expire, Transport: files.Transport(remote.Transport()),
	}
	for i, text := range a.URLs {
		key := tomlfile.Item("alertmanager.urls", i)
		address, err := url.Parse(text)
		if err != nil || text == "" {
			d.Addf(key, "is empty; remove it")
			continue
		}
		switch peer := shared.Peer(*address); {
		case slices.ContainsFunc(peers, func(other alert.Channel) bool { return other.Name() == peer.Name() }):
			d.Addf(key, "is listed twice; give each peer's own address")
		case address.Scheme == "http" && a.CAFile+a.CertFile != "":
			d.Addf(key, "is http, so the certificates would not be used; use https")
		default:
			peers = append(peers, peer)
		}
	}
	// An alert with other labels would be another, which nothing resolves.
	if slices.ContainsFunc(d.Unsound, func(key string) bool {
		return key == "name" || (tomlfile.Within(key, "alertmanager") && !tomlfile.Within(key, "alertmanager.urls"))
	}) {
		return nil
	}
	return peers
}

func (d *decoder) labelsAndHeaders(a *Alertmanager) {
	for _, name := range slices.Sorted(maps.Keys(a.Labels)) {
		switch key := tomlfile.Child("alertmanager.labels", name); {
		case !labelName.MatchString(name):
			d.Addf(key, `a label's name may hold only letters, digits and "_", and no digit first; rename it`)
		case slices.Contains(alert.OwnLabels, name):
			d.Addf(key, "the monitor sets this label itself, as it does %s; choose another name", strings.Join(alert.OwnLabels, ", "))
		case a.Labels[name] == "":
			delete(a.Labels, name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(a.Headers)) {
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(a.Headers[name]) {
			d.Addf(tomlfile.Child("alertmanager.headers", name), "has a character that HTTP does not allow in a header; remove it")
		}
	}
}

// couriers passes over an empty URL, as that of an optional variable.
func (d *decoder) couriers(n *Notify) (all []*courier.Courier) {
	for i, text := range n.URLs {
		key := tomlfile.Item("notify.urls", i)
		if text = strings.TrimSpace(text); text == "" {
			continue
		}
		if couriers, err := courier.Parse(text); err != nil {
			d.Addf(key, "%s", err)
		} else if slices.Contains(n.URLs[:i], text) {
			d.Addf(key, "is listed twice; remove one")
		} else {
			all = append(all, couriers...)
		}
	}
	return all
}
