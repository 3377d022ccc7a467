package config

import (
	"maps"
	"slices"

	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/listening"
	"failover-monitor/internal/tlsfiles"
)

// Guard is how the monitor calls the sites' guards.
type Guard struct {
	Token          string `toml:"token" is:"secret,word"`
	CAFile         string `toml:"ca_file" is:"path"`
	CertFile       string `toml:"cert_file" is:"path"`
	KeyFile        string `toml:"key_file" is:"path"`
	AllowPlaintext bool   `toml:"allow_plaintext"`
}

func (d *decoder) guards(c *Config) {
	names := slices.Sorted(maps.Keys(c.Sites))
	first := slices.IndexFunc(names, func(name string) bool { return c.Sites[name].Guard != "" })
	if first < 0 {
		if c.Guard.Token != "" && len(names) > 0 {
			d.Addf("sites."+names[0]+".guard", `missing, although [guard] has a token; give each site one, like guard = "https://db.example.com:8406", or remove [guard]`)
		}
		return
	}
	if len(c.Guard.Token) < listening.MinToken {
		d.Addf("guard.token", "is missing, or shorter than %d characters; give it the token of the guards' guard.toml", listening.MinToken)
	}
	if len(c.Steps) > 0 && !slices.ContainsFunc(c.Steps, func(s Step) bool { return s.Kind == "postgres" }) {
		d.Report("sites."+names[first]+".guard", `needs a step of kind = "postgres": a server that Patroni, an operator or a cloud runs can have no guard; remove it`)
	}
	files, err := tlsfiles.NewClient(c.Guard.CAFile, c.Guard.CertFile, c.Guard.KeyFile)
	if err != nil {
		d.Addf("guard.ca_file", "%s", err)
		return
	}
	for i, name := range names {
		site, key := c.Sites[name], "sites."+name+".guard"
		switch err := wire.CheckURL(site.Guard, c.Guard.AllowPlaintext); {
		case site.Guard == "":
			d.Addf(key, "missing, although %s has one; each guard needs the other, so give both sites one or neither", names[first])
		case err != nil:
			d.Addf(key, "%s", err)
		case i != first && site.Guard == c.Sites[names[first]].Guard:
			d.Addf(key, "is also the guard of %s; name this site's own", names[first])
		}
		site.GuardClient = wire.NewClient(site.Guard, c.Guard.Token, files)
	}
}
