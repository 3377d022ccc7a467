// Package dnsname gives a DNS name one spelling.
package dnsname

import (
	"errors"
	"net/netip"
	"regexp"
	"strings"
	"unicode"

	"golang.org/x/net/idna"
)

var shape = regexp.MustCompile(`^(\*\.)?([a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}$`)

// browsers maps a name as browsers and curl do, and lets "_" and "*" stand.
var browsers = idna.New(idna.MapForLookup(), idna.StrictDomainName(false), idna.CheckHyphens(false), idna.Transitional(false))

// ASCII returns an international name as DNS spells it, and any other as it is.
func ASCII(name string) (string, error) {
	if strings.ContainsFunc(name, func(r rune) bool { return r > unicode.MaxASCII }) {
		return browsers.ToASCII(name)
	}
	return name, nil
}

// Canonical returns name in lower-case ASCII, without a final dot. It may begin with "*.".
func Canonical(name string) (string, error) {
	ascii, err := ASCII(strings.TrimSpace(name))
	if ascii = strings.ToLower(strings.TrimSuffix(ascii, ".")); err != nil || !shape.MatchString(ascii) {
		return name, errors.New("not a DNS name")
	}
	return ascii, nil
}

// Covers reports whether record, a canonical name or wildcard, is where host would be
// looked up. A wildcard is taken to cover one label; deeper names usually have their own records.
func Covers(record, host string) bool {
	host, err := Canonical(host)
	if err != nil {
		return false
	}
	_, parent, _ := strings.Cut(host, ".")
	return record == host || record == "*."+parent
}

// IsHost reports whether a canonical name could be a host's: it has a dot, no
// wildcard, and is not a mistyped IP address.
func IsHost(name string) bool {
	dot := strings.LastIndexByte(name, '.')
	return dot > 0 && name[0] != '*' && strings.Trim(name[dot+1:], "0123456789") != ""
}

// TypeOf returns the type of the record that points at an address: A, AAAA or CNAME.
func TypeOf(address string) string {
	switch ip, err := netip.ParseAddr(address); {
	case err != nil:
		return "CNAME"
	case ip.Is4():
		return "A"
	}
	return "AAAA"
}

// Address returns a record's content as the configuration would spell it.
func Address(content string) string {
	if ip, err := netip.ParseAddr(content); err == nil {
		return ip.String()
	}
	return strings.ToLower(strings.TrimSuffix(content, "."))
}
