// Package config loads and validates monitor.toml. Starting, reloading and every
// command share this one loader.
package config

import (
	"crypto/tls"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/vaultclient"
	"failover-monitor/probes"
)

// Config is the whole configuration. See internal/tomlfile for the struct tags.
type Config struct {
	Name    string `toml:"name" is:"required" default:"failover-monitor"`
	Primary string `toml:"primary" is:"required"`
	Standby string `toml:"standby" is:"required"`
	Mode    string `toml:"mode" oneof:"auto,approve,observe"`
	// Runbooks is nil for those that the dashboard serves or, without its URL, the installed ones.
	Runbooks *string `toml:"runbooks"`

	Detect Detect `toml:"detect"`
	Safety Safety `toml:"safety"`
	State  State  `toml:"state"`
	API    API    `toml:"api"`

	PagerDuty struct {
		RoutingKey string `toml:"routing_key" is:"secret,word"`
		URL        string `toml:"url" is:"required,url" default:"https://events.pagerduty.com"`
		// Repeat is the time after which an open page is sent again. Zero turns that off.
		Repeat time.Duration `toml:"repeat" default:"15m"`
	} `toml:"pagerduty"`
	Slack struct {
		Webhook string `toml:"webhook" is:"secret,url"`
	} `toml:"slack"`
	Alertmanager *Alertmanager `toml:"alertmanager"`
	Notify       *Notify       `toml:"notify"`

	Heartbeat struct {
		URL      string        `toml:"url" is:"secret,url"`
		Interval time.Duration `toml:"interval" is:"positive" default:"60s"`
	} `toml:"heartbeat"`
	Check struct {
		// Interval is the time between the daemon's readiness checks. Zero turns them off.
		Interval time.Duration `toml:"interval" default:"10m"`
	} `toml:"check"`
	Targets struct {
		Recovery *time.Duration `toml:"recovery"`
		DataLoss *time.Duration `toml:"data_loss"`
	} `toml:"targets"`
	Failback struct {
		RejoinTimeout time.Duration `toml:"rejoin_timeout" is:"positive" default:"12h"`
		// Linger is nil for the longest TTL of the plan's routing steps.
		Linger *time.Duration `toml:"linger"`
	} `toml:"failback"`
	Secrets Secrets `toml:"secrets"`
	// Cluster is nil for a single monitor.
	Cluster *Cluster `toml:"cluster"`
	Guard   Guard    `toml:"guard"`

	Sites map[string]*Site `toml:"sites" is:"required"`
	Steps []Step           `toml:"steps" is:"required"`
	Hooks []Hook           `toml:"hooks"`

	// Channels has every way to reach people.
	Channels []alert.Channel `toml:"-"`
	// ModeUnset is true if Mode is auto only because none was given.
	ModeUnset bool `toml:"-"`
	// Stale names the variables whose value in the env file is hidden by another in the environment.
	Stale []string `toml:"-"`
}

// Detect is the rule's timing.
type Detect struct {
	Interval    time.Duration `toml:"interval" is:"positive" default:"20s"`
	Timeout     time.Duration `toml:"timeout" is:"positive"`
	Recheck     time.Duration `toml:"recheck" is:"positive"`
	Failures    int           `toml:"failures" is:"positive" default:"3"`
	Corroborate int           `toml:"corroborate" default:"1"`
	Canaries    []string      `toml:"canaries"`

	CanaryProbes []*probes.Probe `toml:"-"`
}

// Safety is what the holds allow.
type Safety struct {
	MaxDataLoss           time.Duration `toml:"max_data_loss" default:"60s"`
	PromoteWhileStreaming bool          `toml:"promote_while_streaming"`
	FenceOnReturn         bool          `toml:"fence_on_return"`
}

// State is where the monitor writes.
type State struct {
	Dir     string `toml:"dir" is:"required,path" default:"/var/lib/failover"`
	Breaker string `toml:"breaker" is:"required,path" default:"/etc/failover/failover-triggered"`
}

// API is the HTTP listener.
type API struct {
	Listen         string `toml:"listen" default:"127.0.0.1:8405"`
	PublicURL      string `toml:"public_url" is:"url"`
	Token          string `toml:"token" is:"secret,word"`
	CertFile       string `toml:"cert_file" is:"path"`
	KeyFile        string `toml:"key_file" is:"path"`
	ClientCAFile   string `toml:"client_ca_file" is:"path"`
	AllowPlaintext bool   `toml:"allow_plaintext"`

	// TLS is nil for plain HTTP.
	TLS *tls.Config `toml:"-"`
}

// Secrets says where ${vault:...} is read. What it leaves out comes from the sites and the vault step.
type Secrets struct {
	Vaults []string `toml:"vaults" is:"url"`
	vaultclient.Role
}

// Site is one site.
type Site struct {
	Addresses  []string `toml:"addresses"`
	Postgres   string   `toml:"postgres"`
	Vault      string   `toml:"vault" is:"url"`
	Kubeconfig string   `toml:"kubeconfig" is:"path"`
	Context    string   `toml:"context"`
	Guard      string   `toml:"guard" is:"url"`
	Probes     []Probe  `toml:"probes" is:"required"`

	GuardClient *wire.Client `toml:"-"`
}

// Probe is one probe of a site.
type Probe struct {
	Name         string            `toml:"name" is:"required,name"`
	URL          string            `toml:"url" is:"required"`
	Connect      string            `toml:"connect"`
	Trigger      bool              `toml:"trigger"`
	Statuses     []int             `toml:"statuses"`
	DownStatuses []int             `toml:"down_statuses"`
	BodyMatch    string            `toml:"body_match"`
	Headers      map[string]string `toml:"headers"`
	CAFile       string            `toml:"ca_file" is:"path"`
	CertFile     string            `toml:"cert_file" is:"path"`
	KeyFile      string            `toml:"key_file" is:"path"`

	// ID changes when anything does that could make a healthy site look down.
	ID    string        `toml:"-"`
	Probe *probes.Probe `toml:"-"`
}

// Step holds the keys that every step takes. Its kind's keys go to Settings.
type Step struct {
	Kind      string        `toml:"kind" is:"required"`
	Name      string        `toml:"name" is:"name"`
	Timeout   time.Duration `toml:"timeout" is:"positive"`
	OnFailure string        `toml:"on_failure" oneof:"halt,continue"`

	Settings actions.Settings `toml:"-"`
	Stage    actions.Stage    `toml:"-"`
}

// Hook is a step that runs when the monitor's state changes.
type Hook struct {
	// On lists the states that fire it. Empty means all.
	On []string `toml:"on" oneof:"watching,suspect,held,awaiting_approval,failing_over,failed_over,incomplete,paused"`
	Step
}

// Kinds maps the name of each kind of step to a function that returns its empty settings.
type Kinds map[string]func() actions.Settings
