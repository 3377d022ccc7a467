package config

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"failover-monitor/internal/tlsfiles"
)

// shortestLease is the shortest that etcd grants with its default election timeout.
const shortestLease = 2 * time.Second

// Cluster is this monitor's place among several.
type Cluster struct {
	Etcd     []string      `toml:"etcd" is:"required,url"`
	Member   string        `toml:"member" is:"required,name"`
	Voters   []string      `toml:"voters" is:"required,name"`
	Lease    time.Duration `toml:"lease" is:"positive" default:"10s"`
	Username string        `toml:"username"`
	Password string        `toml:"password" is:"secret"`
	CAFile   string        `toml:"ca_file" is:"path"`
	CertFile string        `toml:"cert_file" is:"path"`
	KeyFile  string        `toml:"key_file" is:"path"`

	// TLS is nil for plain HTTP.
	TLS *tlsfiles.Client `toml:"-"`
}

func (d *decoder) cluster(c *Cluster) {
	if c == nil {
		return
	}
	if slices.Sort(c.Voters); len(slices.Compact(slices.Clone(c.Voters))) < len(c.Voters) {
		d.Addf("cluster.voters", "lists a member twice; remove one")
	}
	if c.Lease < shortestLease {
		d.Addf("cluster.lease", "must be at least %s", shortestLease)
	}
	if (c.Username == "") != (c.Password == "") && d.Sound("cluster.password") {
		d.Addf("cluster.username", "username and password go together; set both")
	}
	secure := slices.DeleteFunc(slices.Clone(c.Etcd), func(address string) bool { return !strings.HasPrefix(address, "https:") })
	if len(secure) < len(c.Etcd) && (len(secure) > 0 || c.CAFile+c.CertFile+c.KeyFile != "") {
		d.Addf("cluster.etcd", "has an http URL beside https ones or certificates; use https for all")
	} else if len(secure) > 0 {
		var err error
		if c.TLS, err = tlsfiles.NewClient(c.CAFile, c.CertFile, c.KeyFile); err != nil {
			d.Addf("cluster.ca_file", "%s", err)
		}
	}
}

// Warning says what is unwise about the cluster, or returns "".
func (c *Cluster) Warning() string {
	if n := len(c.Voters); n%2 == 0 {
		return fmt.Sprintf("%d voters survive no more losses than %d would, and need %d to agree", n, n-1, n/2+1)
	}
	return ""
}

// Digest covers what the members of a cluster must agree on. Secrets, paths, timings, probes
// and the addresses by which a member reaches a site are its own affair.
func (c *Config) Digest() string {
	parts := []string{fmt.Sprint(c.Primary, " ", c.Standby, " ", c.Mode, " ", c.Detect.Failures, c.Detect.Corroborate, c.Safety)}
	if c.Cluster != nil {
		parts = append(parts, c.Cluster.Voters...)
	}
	if site := c.Sites[c.Primary]; site != nil && site.Guard != "" {
		parts = append(parts, "guards")
	}
	for _, step := range c.Steps {
		parts = append(parts, step.Name, step.Stage.Digest)
	}
	return digest(strings.Join(parts, "\n"))
}
