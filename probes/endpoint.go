package probes

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"failover-monitor/internal/dnsname"
)

// endpoint is where a probe connects.
type endpoint struct{ host, port string }

// address is a URL as curl reads it. net/url refuses some that curl takes, and respells the paths of others.
type address struct {
	endpoint
	scheme string
	// login is what stands before the @, and target the path and query as they are sent.
	login, target string
}

// urlParts has the groups scheme, login, bracketed host, other host, port, path and query.
var urlParts = regexp.MustCompile(`^([A-Za-z][A-Za-z0-9+.-]*)://(?:([^/?#]*)@)?(?:\[([^\]/]+)\]|([^:/?#\[\] ]+))(?::(\d*))?(/[^?#]*)?(\?[^#]*)?(?:#.*)?$`)

func parseURL(text string) (address, error) {
	parts := urlParts.FindStringSubmatch(text)
	if parts == nil || strings.ContainsFunc(text, unicode.IsControl) {
		return address{}, errors.New(`not a URL; write it like "https://api.example.com/health" or "tcp://db.example.com:5432"`)
	}
	a := address{scheme: strings.ToLower(parts[1]), login: parts[2], target: sentPath(parts[6]) + strings.ReplaceAll(parts[7], " ", "%20")}
	a.port = cmp.Or(parts[5], defaultPorts[a.scheme])
	var err error
	a.host, err = spell(strings.Replace(parts[3], "%25", "%", 1) + unescape(parts[4]))
	return a, err
}

var defaultPorts = map[string]string{"http": "80", "https": "443"}

// unescape leaves text as it is if a % in it is no escape.
func unescape(text string) string {
	if plain, err := url.PathUnescape(text); err == nil {
		return plain
	}
	return text
}

// sentPath resolves "." and "..", and escapes only what cannot be sent.
func sentPath(path string) string {
	var kept []string
	segments := strings.Split(cmp.Or(path, "/"), "/")[1:]
	for i, segment := range segments {
		if segment == ".." && len(kept) > 0 {
			kept = kept[:len(kept)-1]
		}
		if segment != "." && segment != ".." {
			kept = append(kept, segment)
		} else if i == len(segments)-1 {
			kept = append(kept, "")
		}
	}
	var sent []byte
	for _, c := range []byte("/" + strings.Join(kept, "/")) {
		if c == ' ' || c > unicode.MaxASCII {
			sent = fmt.Appendf(sent, "%%%02X", c)
		} else {
			sent = append(sent, c)
		}
	}
	return string(sent)
}

// spell returns a host as the resolver, TLS and HTTP need it.
func spell(host string) (string, error) {
	ascii, err := dnsname.ASCII(host)
	if _, notIP := netip.ParseAddr(ascii); notIP == nil && err == nil {
		return ascii, nil
	}
	if err != nil || strings.ContainsFunc(ascii, func(r rune) bool { return r <= ' ' || strings.ContainsRune(`:/?#@%\"<>`, r) }) {
		return "", fmt.Errorf("%q is neither a host's name nor its address; retype it", host)
	}
	return cmp.Or(numeric(ascii), ascii), nil
}

// numeric returns the address that C's resolver takes a host like "127.1" or "10.000.0.001" for, or "".
func numeric(host string) string {
	var ip uint64
	parts := strings.Split(host, ".")
	for i, part := range parts {
		bits := 8
		if i == len(parts)-1 {
			bits = 32 - 8*i // The last number fills what is left.
		}
		n, err := strconv.ParseUint(part, 0, bits)
		if err != nil || i > 3 || strings.Contains(part, "_") {
			return ""
		}
		ip = ip<<bits | n
	}
	return net.IPv4(byte(ip>>24), byte(ip>>16), byte(ip>>8), byte(ip)).String()
}

// via returns the endpoint with connect in its place, if that is set.
func (e endpoint) via(connect string) (endpoint, error) {
	if connect != "" {
		if host, port, err := net.SplitHostPort(connect); err == nil {
			e = endpoint{host, port}
		} else {
			e.host = strings.Trim(connect, "[]")
		}
		var err error
		if e.host, err = spell(e.host); err != nil || e.host == "" || strings.ContainsAny(connect, "/@ ") {
			return e, fmt.Errorf(`connect = %q is not a host or host:port; write it like "192.0.2.10" or "192.0.2.10:8443"`, connect)
		}
	}
	if n, err := strconv.ParseUint(e.port, 10, 16); err != nil || n == 0 {
		return e, fmt.Errorf("needs a port from 1 to 65535, as in %q", net.JoinHostPort(e.host, "5432"))
	}
	return e, nil
}
