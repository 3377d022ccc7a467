package guard

import (
	"crypto/tls"
	"time"

	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/lease"
	"failover-monitor/internal/listening"
	"failover-monitor/internal/tlsfiles"
	"failover-monitor/internal/tomlfile"
)

// Config is guard.toml.
type Config struct {
	Site   string `toml:"site" is:"required,name"`
	Mode   string `toml:"mode" oneof:"enforce,observe" default:"enforce"`
	Listen string `toml:"listen" is:"required"`
	Peer   string `toml:"peer" is:"required,url"`
	Token  string `toml:"token" is:"required,secret,word"`
	// SpareToken is accepted too, and never sent. It lets a token be changed without a moment in which both grantors are refused.
	SpareToken string        `toml:"spare_token" is:"secret,word"`
	Lease      time.Duration `toml:"lease" is:"positive" default:"20s"`
	StateDir   string        `toml:"state_dir" is:"required,path" default:"/var/lib/failover-guard"`
	DataDir    string        `toml:"data_dir" is:"required,path"`
	// Source is the other site's server. Only a rejoin uses it, and checks it, so that no fault in it keeps the daemon from starting.
	Source string   `toml:"source"`
	BinDir string   `toml:"bin_dir" is:"path"`
	Unit   string   `toml:"unit" is:"word"`
	Start  []string `toml:"start"`
	Stop   []string `toml:"stop"`

	CertFile       string `toml:"cert_file" is:"path"`
	KeyFile        string `toml:"key_file" is:"path"`
	CAFile         string `toml:"ca_file" is:"path"`
	ClientCAFile   string `toml:"client_ca_file" is:"path"`
	AllowPlaintext bool   `toml:"allow_plaintext"`

	// tls is nil for plain HTTP.
	tls  *tls.Config
	peer *wire.Client
}

// Load reads and validates guard.toml. With a *tomlfile.Error it also returns what it could read, or nil if the file would not parse.
func Load(source tomlfile.Source) (*Config, error) {
	file, err := source.Open()
	if err != nil {
		return nil, err
	}
	c, d := decode(source, file)
	return c, d.Err()
}

func (c *Config) validate(d *tomlfile.Decoder) {
	for key, token := range map[string]string{"token": c.Token, "spare_token": c.SpareToken} {
		if err := listening.CheckToken(token); err != nil {
			d.Addf(key, "%s", err)
		}
	}
	if c.Lease < lease.Shortest || c.Lease > lease.Longest {
		d.Addf("lease", "must be between %s and %s", lease.Shortest, lease.Longest)
	}
	for key, command := range map[string][]string{"start": c.Start, "stop": c.Stop} {
		if len(command) > 0 && command[0] == "" {
			d.Addf(key, "begins with an empty word; name the program first")
		}
	}
	host, ok := listening.Host(c.Listen)
	if !ok {
		d.Addf("listen", `%q is not an address and a port; write it like "10.0.0.2:8406"`, c.Listen)
	}
	config, key, err := listening.TLS(host, c.CertFile, c.KeyFile, c.ClientCAFile, c.AllowPlaintext)
	if c.tls = config; err != nil {
		d.Addf(key, "%s", err)
	}
	if err := wire.CheckURL(c.Peer, c.AllowPlaintext); err != nil {
		d.Addf("peer", "%s", err)
	}
	if files, err := tlsfiles.NewClient(c.CAFile, c.CertFile, c.KeyFile); err == nil {
		c.peer = wire.NewClient(c.Peer, c.Token, files)
	} else if d.Sound("cert_file") {
		d.Addf("ca_file", "%s", err)
	}
}
