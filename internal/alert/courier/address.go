package courier

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"failover-monitor/internal/scrub"
)

// address is a URL while its service reads it. Reading a parameter takes it out of query.
type address struct {
	*url.URL
	user, password string
	query          url.Values
	// known names the parameters that the service has asked for.
	known   []string
	problem string
	secrets scrub.Scrubber
}

func parseAddress(text string) (*address, error) {
	u, err := url.Parse(text)
	if err != nil || strings.Contains(text, "#") {
		return nil, errors.New("not a URL")
	}
	a := &address{URL: u, user: u.User.Username()}
	a.password, _ = u.User.Password()
	a.secrets.Add(a.user)
	a.secrets.Add(a.password)
	a.hide(u)
	// A plus is itself, as in ops+failover@example.com.
	a.query, err = url.ParseQuery(strings.ReplaceAll(u.RawQuery, "+", "%2B"))
	return a, err
}

// hide makes secrets of a URL's path and parameters.
func (a *address) hide(u *url.URL) {
	for part := range strings.SplitSeq(u.Path, "/") {
		a.secrets.Add(part)
	}
	query, _ := url.ParseQuery(strings.ReplaceAll(u.RawQuery, "+", "%2B")) // What it could read is all that is sent.
	for _, values := range query {
		for _, value := range values {
			a.secrets.Add(value)
			// The credential of a header such as "Bearer TOKEN" may be quoted alone.
			a.secrets.Add(value[strings.LastIndexAny(value, " +")+1:])
		}
	}
}

// take returns the parameter that has one of the names, in any case. Repeats are joined with commas.
func (a *address) take(names ...string) string {
	a.known = append(a.known, names[0])
	var values []string
	for key, given := range a.query {
		if slices.Contains(names, strings.ToLower(key)) {
			values = append(values, given...)
			delete(a.query, key)
		}
	}
	return strings.Join(values, ",")
}

func (a *address) list(names ...string) []string {
	return strings.FieldsFunc(a.take(names...), func(r rune) bool { return r == ',' || r == ' ' })
}

// choice returns the first of the choices if the parameter is not given.
func (a *address) choice(name string, choices ...string) string {
	value := strings.ToLower(a.take(name))
	if slices.Contains(choices, value) {
		return value
	}
	if value != "" {
		a.problem = fmt.Sprintf("has a bad value for %s; use one of %s", name, strings.Join(choices, ", "))
	}
	return choices[0]
}

func (a *address) flag(name string, unset bool) bool {
	switch strings.ToLower(a.take(name)) {
	case "":
		return unset
	case "yes", "true", "1":
		return true
	case "no", "false", "0":
	default:
		a.problem = fmt.Sprintf("has a bad value for %s; use yes or no", name)
	}
	return false
}

// server is the URL of the host, by https unless that is turned off.
func (a *address) server() string {
	if a.flag("disabletls", false) {
		return "http://" + a.Host
	}
	return "https://" + a.Host
}

// web reports whether a parameter's value is an http or https URL, and makes secrets of its parts.
func (a *address) web(text string) bool {
	u, err := url.Parse(text)
	if err != nil {
		return false
	}
	a.hide(u)
	return (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != ""
}
