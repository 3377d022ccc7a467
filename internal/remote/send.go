package remote

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
)

// Request is a call that needs no SDK.
type Request struct {
	Method, URL string
	Header      map[string]string
	// JSON is the body, if any.
	JSON []byte
}

// StatusError is an answer to Send that is not 2xx.
type StatusError struct {
	Code int
	Body string
}

func (e *StatusError) Error() string { return fmt.Sprintf("HTTP %d %s", e.Code, e.Body) }

// Send makes a request, and returns the body of a 2xx response.
func Send(ctx context.Context, client *http.Client, r Request) (string, error) {
	return Call(ctx, func(ctx context.Context) (string, error) {
		request, err := http.NewRequestWithContext(ctx, r.Method, r.URL, bytes.NewReader(r.JSON))
		if err != nil {
			return "", err
		}
		request.GetBody = nil // With it, the transport would repeat a POST that has an Idempotency-Key.
		if r.JSON != nil {
			request.Header.Set("Content-Type", "application/json")
		}
		for name, value := range r.Header {
			request.Header.Set(name, value)
		}
		response, err := client.Do(request)
		if err != nil {
			return "", err
		}
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		if response.StatusCode >= http.StatusMultipleChoices {
			err = &StatusError{response.StatusCode, string(body)}
		}
		return string(body), err
	})
}
