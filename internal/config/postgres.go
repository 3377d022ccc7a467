package config

import "failover-monitor/internal/pgurl"

// anchorDatabases makes the relative paths in PostgreSQL URLs start at the configuration's folder, as other paths do.
func (c *Config) anchorDatabases(dir string) {
	for _, site := range c.Sites {
		site.Postgres = pgurl.Anchor(site.Postgres, dir)
		for i := range site.Probes {
			site.Probes[i].URL = pgurl.Anchor(site.Probes[i].URL, dir)
		}
	}
	for i, canary := range c.Detect.Canaries {
		c.Detect.Canaries[i] = pgurl.Anchor(canary, dir)
	}
}
