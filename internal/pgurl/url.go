// Package pgurl reads a postgres:// URL as psql does, and turns it into the driver's configuration.
// A parameter that cannot be honoured is refused.
package pgurl

import (
	"errors"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// params holds connection parameters by libpq's names.
type params map[string]string

// grammar is libpq's, which net/url is not: a password may hold "#" and "?", and the host may be left out.
// Its groups are the user, password, bracketed host, other host, port, database and query.
var grammar = regexp.MustCompile(`(?is)^postgres(?:ql)?://(?:([^@/:]*)(?::([^@/]*(?:@[^@/?]*)*))?@)?(?:\[([^\]]+)\]|([^:/?]*))(?::([^/?]*))?(?:/([^?]*))?(?:\?(.*))?$`)

var (
	errShape   = errors.New(`not a PostgreSQL URL with a host; write it like "postgres://failover:${PG_PASSWORD}@db.example.com/postgres"`)
	errSeveral = errors.New("names several hosts, so it could reach the other site's server; name one")
	errEscape  = errors.New("has a % that two hexadecimal digits do not follow; write it as %25")
)

// Is reports whether text has the scheme of a PostgreSQL URL.
func Is(text string) bool {
	scheme, _, found := strings.Cut(strings.ToLower(text), "://")
	return found && (scheme == "postgres" || scheme == "postgresql")
}

// split returns the parameters that are written in a URL. No error quotes it, because it holds a password.
func split(text string) (params, error) {
	parts := grammar.FindStringSubmatch(text)
	if parts == nil {
		if Is(text) && strings.Contains(text, "],") {
			return nil, errSeveral
		}
		return nil, errShape
	}
	p := params{}
	for i, key := range []string{"user", "password", "host", "host", "port", "dbname"} {
		if value, err := url.PathUnescape(parts[i+1]); err != nil {
			return nil, errEscape
		} else if value != "" {
			p[key] = value
		}
	}
	for pair := range strings.FieldsFuncSeq(parts[7], func(r rune) bool { return r == '&' }) {
		key, value, found := strings.Cut(pair, "=")
		if !found {
			return nil, errors.New(`has a parameter without "="; write each as name=value, and an & in a value as %26`)
		}
		key, keyErr := url.PathUnescape(key)
		value, err := url.PathUnescape(value)
		if keyErr != nil || err != nil {
			return nil, errEscape
		}
		p.set(key, value)
	}
	return p, nil
}

// set knows the older spellings.
func (p params) set(key, value string) {
	switch {
	case key == "ssl" && value == "true", key == "requiressl" && strings.HasPrefix(value, "1"):
		p["sslmode"] = "require"
	case key == "requiressl":
		p["sslmode"] = "prefer"
	case key == "database":
		p["dbname"] = value
	default:
		p[key] = value
	}
}

func escape(text string) string { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }

func (p params) url() string {
	var pairs []string
	for key, value := range p {
		pairs = append(pairs, escape(key)+"="+escape(value))
	}
	return "postgres:///?" + strings.Join(pairs, "&")
}

// Anchor returns the URL with each relative path in it starting at dir. Other text is returned as it is.
func Anchor(text, dir string) string {
	parts := grammar.FindStringSubmatch(text)
	if parts == nil {
		return text
	}
	pairs := strings.Split(parts[7], "&")
	for i, pair := range pairs {
		key, value, _ := strings.Cut(pair, "=")
		path, err := url.PathUnescape(value)
		isPath := slices.Contains([]string{"sslrootcert", "sslcert", "sslkey", "sslcrl", "sslcrldir", "passfile", "servicefile"}, key)
		if isPath && err == nil && path != "" && !filepath.IsAbs(path) && pair != "sslrootcert="+systemRoots {
			pairs[i] = key + "=" + escape(filepath.Join(dir, path))
		}
	}
	return strings.TrimSuffix(text, parts[7]) + strings.Join(pairs, "&")
}

// Secrets returns the passwords in a URL.
func Secrets(text string) []string {
	p, _ := split(text)
	return []string{p["password"], p["sslpassword"], p["oauth_client_secret"], p["scram_client_key"], p["scram_server_key"]}
}

// Host returns the name or address that a URL leads to, or "" if it is not valid.
func Host(text string) string {
	p, err := resolve(text)
	if err != nil {
		return ""
	}
	return p.dialled()
}
