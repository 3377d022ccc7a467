package config

import (
	"cmp"
	"fmt"
	"net"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"

	"failover-monitor/internal/dnsname"
	"failover-monitor/internal/pgurl"
)

var defaultPorts = map[string]string{"http": "80", "https": "443"}

// Endpoint returns the host and port of a URL, each in one spelling. They are empty if it has none.
func Endpoint(address string) (host, port string) {
	if pgurl.Is(address) {
		target, err := pgurl.Parse(address)
		if err != nil || filepath.IsAbs(target.Host) {
			return "", ""
		}
		return dnsname.Address(target.Host), strconv.Itoa(target.Port)
	}
	u, err := url.Parse(address)
	if err != nil {
		return "", ""
	}
	return dnsname.Address(u.Hostname()), cmp.Or(u.Port(), defaultPorts[u.Scheme])
}

// Dials returns where a valid probe connects.
func (p Probe) Dials() (host, port string) {
	_, port = Endpoint(p.URL)
	if _, given, err := net.SplitHostPort(p.Connect); err == nil {
		port = given
	}
	return dnsname.Address(p.Probe.Host()), port
}

// Asks is equal for two valid probes if one server could not tell them apart. A proxy that
// both sites share can, by the name, the path, a header or the database.
func (p Probe) Asks() string {
	u, err := url.Parse(p.URL)
	if err != nil || u.Scheme == "tcp" {
		return ""
	}
	return digest(fmt.Sprintf("%q %q %q %q %q", dnsname.Address(u.Hostname()), u.User.Username(), strings.TrimSuffix(u.Path, "/"), u.RawQuery, p.Headers))
}
