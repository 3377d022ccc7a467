package probes

import (
	"encoding/base64"
	"fmt"
	"maps"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"failover-monitor/internal/weburl"
)

// request returns what curl would send for the URL and the headers, but for our name and that the connection closes.
func request(a weburl.URL, headers map[string]string) ([]byte, error) {
	own := [][2]string{
		{"Host", a.Authority()},
		{"User-Agent", "failover-monitor"}, {"Accept", "*/*"}, {"Connection", "close"}, {"Authorization", ""},
	}
	if password, given := a.Login.Password(); given {
		own[4][1] = "Basic " + base64.StdEncoding.EncodeToString([]byte(a.Login.Username()+":"+password))
	}
	var others [][2]string
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		value := strings.TrimSpace(headers[name])
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(headers[name]) {
			return nil, fmt.Errorf("the header %q has a character that HTTP forbids; remove it", name)
		}
		switch i := slices.IndexFunc(own, func(h [2]string) bool { return strings.EqualFold(h[0], name) }); {
		case i < 0:
			others = append(others, [2]string{name, value})
		case i > 0:
			own[i] = [2]string{name, value}
		case value != "":
			var err error
			if own[0][1], err = httpguts.PunycodeHostPort(value); err != nil || !httpguts.ValidHostHeader(own[0][1]) {
				return nil, fmt.Errorf(`the Host header %q is not a host or host:port; write it like "api.example.com"`, value)
			}
		}
	}
	text := []byte("GET " + a.Target + " HTTP/1.1\r\n")
	// An empty value takes one of ours away.
	for _, header := range append(slices.DeleteFunc(own, func(h [2]string) bool { return h[1] == "" }), others...) {
		text = fmt.Appendf(text, "%s: %s\r\n", header[0], header[1])
	}
	return append(text, "\r\n"...), nil
}
