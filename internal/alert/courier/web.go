package courier

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"io"
	"net/http"

	"failover-monitor/internal/remote"
)

// transport is shared, so that a reload leaves no connections behind.
var transport = remote.Transport()

// web is a service that takes a note in one POST.
type web struct {
	url    string
	header map[string]string
	// body may add to the header.
	body func(Note, http.Header) ([]byte, error)
	// lookup, if the service has one, is a URL whose GET succeeds only while the destination is there.
	lookup string
}

func (w web) send(ctx context.Context, note Note) error {
	header := http.Header{"Content-Type": {"application/json"}}
	body, err := w.body(note, header)
	if err != nil {
		return err
	}
	for name, value := range w.header {
		header.Set(name, value)
	}
	_, err = remote.Call(ctx, func(ctx context.Context) (int, error) {
		request, err := http.NewRequestWithContext(ctx, http.MethodPost, w.url, bytes.NewReader(body))
		if err != nil {
			return 0, err
		}
		request.Header = header
		response, err := remote.Client(transport).Do(request)
		if err != nil {
			return 0, err
		}
		defer response.Body.Close()
		if reply, _ := io.ReadAll(response.Body); response.StatusCode >= http.StatusMultipleChoices {
			err = &remote.StatusError{Code: response.StatusCode, Body: string(reply)}
		}
		return response.StatusCode, err
	})
	return err
}

func (w web) probe(ctx context.Context) (proven, unproven string, err error) {
	if w.lookup == "" {
		return "its server can be reached", "that it takes a message, and that somebody reads it", remote.Reach(ctx, transport, w.url)
	}
	_, err = remote.Send(ctx, remote.Client(transport), remote.Request{Method: http.MethodGet, URL: w.lookup})
	return "it knows the token and the destination", "that it takes a message, and that somebody reads it", err
}

func asJSON[T any](body func(Note) T) func(Note, http.Header) ([]byte, error) {
	return func(note Note, _ http.Header) ([]byte, error) { return json.Marshal(body(note)) }
}

// login returns the header for the URL's user and password, if it has either.
func (a *address) login() map[string]string {
	if a.user+a.password == "" {
		return map[string]string{}
	}
	encoded := base64.StdEncoding.EncodeToString([]byte(a.user + ":" + a.password))
	a.secrets.Add(encoded)
	return map[string]string{"Authorization": "Basic " + encoded}
}
