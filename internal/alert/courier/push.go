package courier

import (
	"cmp"
	"encoding/json"
	"maps"
	"mime"
	"net/http"
	"net/url"
	"path"
	"strings"

	"golang.org/x/net/http/httpguts"

	"failover-monitor/internal/scrub"
)

const (
	// ntfyLimit is below the size at which a message becomes an attachment.
	ntfyLimit     = 4000
	pushoverLimit = 1024
	titleLimit    = 250
	// roomy is for a service that has no limit of its own.
	roomy = 16000
)

func ntfy(a *address) []carrier {
	server, header, topic := a.server(), a.login(), strings.Trim(a.EscapedPath(), "/")
	if a.choice("scheme", "https", "http") == "http" {
		server = "http://" + a.Host
	}
	if token := a.take("token"); token != "" {
		header["Authorization"] = "Bearer " + token
	}
	if tags := a.take("tags"); tags != "" {
		header["Tags"] = tags
	}
	if a.Hostname() == "" || topic == "" {
		return nil
	}
	return []carrier{web{url: server + "/" + topic, header: header, body: func(n Note, header http.Header) ([]byte, error) {
		header.Set("Content-Type", "text/plain; charset=utf-8")
		header.Set("Title", mime.BEncoding.Encode("utf-8", scrub.Cut(n.Title, titleLimit)))
		header.Set("Priority", [...]string{Quiet: "3", Warning: "4", Critical: "5"}[n.Level])
		return []byte(n.text(ntfyLimit)), nil
	}}}
}

func gotify(a *address) []carrier {
	type post struct {
		Title    string `json:"title"`
		Message  string `json:"message"`
		Priority int    `json:"priority"`
	}
	server := a.server()
	prefix, token := path.Split(strings.TrimRight(a.EscapedPath(), "/"))
	if a.Hostname() == "" || token == "" {
		return nil
	}
	return []carrier{web{url: server + prefix + "message", header: map[string]string{"X-Gotify-Key": token}, body: asJSON(func(n Note) post {
		return post{n.Title, n.text(roomy), [...]int{Quiet: 2, Warning: 5, Critical: 8}[n.Level]}
	})}}
}

func pushover(a *address) []carrier {
	type post struct {
		Token    string `json:"token"`
		User     string `json:"user"`
		Devices  string `json:"device,omitempty"`
		Title    string `json:"title"`
		Message  string `json:"message"`
		Priority int    `json:"priority"`
	}
	devices := a.take("devices")
	if a.secrets.Add(a.Host); a.Host == "" || a.password == "" {
		return nil
	}
	return []carrier{web{url: "https://api.pushover.net/1/messages.json", body: asJSON(func(n Note) post {
		return post{a.password, a.Host, devices, scrub.Cut(n.Title, titleLimit), n.text(pushoverLimit), [...]int{Quiet: -1, Warning: 0, Critical: 1}[n.Level]}
	})}}
}

// generic posts to any URL. A parameter @NAME is a header, $NAME is a field of the JSON, and any other that is not ours is passed on.
func generic(a *address) []carrier {
	server, header, fields := a.server(), a.login(), map[string]string{}
	if a.Scheme == "generic+http" {
		server = "http://" + a.Host
	}
	plain := a.choice("template", "text", "json") == "text"
	titleKey, messageKey := cmp.Or(a.take("titlekey"), "title"), cmp.Or(a.take("messagekey"), "message")
	passed := url.Values{}
	for key, values := range a.query {
		if name, ok := strings.CutPrefix(key, "@"); ok {
			if header[http.CanonicalHeaderKey(name)] = values[0]; !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(values[0]) {
				a.problem = "has a header that HTTP does not allow; write it like @Authorization=Bearer%20TOKEN"
			}
		} else if name, ok := strings.CutPrefix(key, "$"); ok {
			fields[name] = values[0]
		} else {
			passed[key] = values
		}
	}
	if a.query = nil; a.Hostname() == "" {
		return nil
	}
	target := url.URL{Path: a.Path, RawPath: a.RawPath, RawQuery: passed.Encode()}
	return []carrier{web{url: server + target.RequestURI(), header: header, body: func(n Note, header http.Header) ([]byte, error) {
		if plain {
			header.Set("Content-Type", "text/plain; charset=utf-8")
			return []byte(n.text(roomy)), nil
		}
		body := maps.Clone(fields)
		body[titleKey], body[messageKey] = n.Title, n.text(roomy)
		return json.Marshal(body)
	}}}
}
