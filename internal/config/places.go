package config

import (
	"fmt"
	"net"
	"path/filepath"
	"strconv"
	"strings"

	"failover-monitor/internal/dnsname"
	"failover-monitor/internal/pgurl"
	"failover-monitor/internal/weburl"
)

// Endpoint returns the host and port of a URL, each in one spelling. They are empty if it has none.
func Endpoint(address string) (host, port string) {
	if pgurl.Is(address) {
		target, err := pgurl.Parse(address)
		if err != nil || filepath.IsAbs(target.Host) {
			return "", ""
		}
		return dnsname.Address(target.Host), strconv.Itoa(target.Port)
	}
	u, err := weburl.Parse(address)
	if err != nil {
		return "", ""
	}
	return dnsname.Address(u.Host), u.Port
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
	if target, err := pgurl.Parse(p.URL); err == nil {
		c := target.Config()
		return digest(fmt.Sprintf("%q %q %q %q", dnsname.Address(target.Name), c.User, c.Database, c.RuntimeParams["options"]))
	}
	u, err := weburl.Parse(p.URL)
	if err != nil || u.Scheme == "tcp" {
		return ""
	}
	path, query, _ := strings.Cut(u.Target, "?")
	return digest(fmt.Sprintf("%q %q %q %q %q", dnsname.Address(u.Host), u.Login.Username(), strings.TrimSuffix(path, "/"), query, p.Headers))
}
