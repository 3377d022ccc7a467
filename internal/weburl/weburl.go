// Package weburl reads a probe's URL as curl does. net/url refuses some that curl takes, and respells the paths of others.
package weburl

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

// URL is one with its host and target as they are sent.
type URL struct {
	Scheme, Host, Port string
	// Login is what stands before the @, unescaped, and Target the path and query.
	Login  *url.Userinfo
	Target string
}

// urlParts has the groups scheme, login, bracketed host, other host, port, path and query.
var urlParts = regexp.MustCompile(`^([A-Za-z][A-Za-z0-9+.-]*)://(?:([^/?#]*)@)?(?:\[([^\]/]+)\]|([^:/?#\[\] ]+))(?::(\d*))?(/[^?#]*)?(\?[^#]*)?(?:#.*)?$`)

// Parse fills in the scheme's port. No error quotes more than the host, because a URL may hold a password.
func Parse(text string) (URL, error) {
	parts := urlParts.FindStringSubmatch(text)
	if parts == nil || strings.ContainsFunc(text, unicode.IsControl) {
		return URL{}, errors.New(`not a URL; write it like "https://api.example.com/health" or "tcp://db.example.com:5432"`)
	}
	u := URL{Scheme: strings.ToLower(parts[1]), Target: sentPath(parts[6]) + strings.ReplaceAll(parts[7], " ", "%20")}
	if user, password, _ := strings.Cut(parts[2], ":"); parts[2] != "" {
		u.Login = url.UserPassword(unescape(user), unescape(password))
	}
	u.Port = cmp.Or(parts[5], defaultPorts[u.Scheme])
	var err error
	u.Host, err = Spell(strings.Replace(parts[3], "%25", "%", 1) + unescape(parts[4]))
	return u, err
}

// Authority returns the value of the Host header.
func (u URL) Authority() string {
	host, _, _ := strings.Cut(u.Host, "%")
	return strings.TrimSuffix(net.JoinHostPort(host, u.Port), ":"+defaultPorts[u.Scheme])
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

// Spell returns a host as the resolver, TLS and HTTP need it.
func Spell(host string) (string, error) {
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
