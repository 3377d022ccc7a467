package probes

import (
	"fmt"
	"net"
	"strconv"
	"strings"

	"failover-monitor/internal/weburl"
)

// endpoint is where a probe connects.
type endpoint struct{ host, port string }

// via returns the endpoint with connect in its place, if that is set.
func (e endpoint) via(connect string) (endpoint, error) {
	if connect != "" {
		if host, port, err := net.SplitHostPort(connect); err == nil {
			e = endpoint{host, port}
		} else {
			e.host = strings.Trim(connect, "[]")
		}
		var err error
		if e.host, err = weburl.Spell(e.host); err != nil || e.host == "" || strings.ContainsAny(connect, "/@ ") {
			return e, fmt.Errorf(`connect = %q is not a host or host:port; write it like "192.0.2.10" or "192.0.2.10:8443"`, connect)
		}
	}
	if n, err := strconv.ParseUint(e.port, 10, 16); err != nil || n == 0 {
		return e, fmt.Errorf("needs a port from 1 to 65535, as in %q", net.JoinHostPort(e.host, "5432"))
	}
	return e, nil
}
