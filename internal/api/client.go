package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"syscall"
	"time"

	"failover-monitor/internal/monitor"
)

// ErrNoDaemon means that nothing listens on the control socket.
var ErrNoDaemon = errors.New("the daemon is not running")

// Client is the command line's side of the control socket.
type Client struct{ http *http.Client }

// NewClient returns the client for the socket in the state folder dir.
func NewClient(dir string) Client {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return atSocket(dir, func(address string) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "unix", address) })
	}
	return Client{&http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}}
}

// Status asks for the status.
func (c Client) Status(ctx context.Context) (monitor.Status, error) {
	return call[monitor.Status](ctx, c, 5*time.Second, http.MethodGet, "status", nil)
}

// History asks for the history.
func (c Client) History(ctx context.Context) (monitor.History, error) {
	return call[monitor.History](ctx, c, 5*time.Second, http.MethodGet, "history", nil)
}

// Do asks for an operation. Its errors have the same types as Monitor.Do's.
func (c Client) Do(ctx context.Context, request monitor.Request) (monitor.Result, error) {
	body, err := json.Marshal(request)
	if err != nil {
		return monitor.Result{}, err
	}
	return call[monitor.Result](ctx, c, 2*time.Minute, http.MethodPost, request.Command, body)
}

func call[T any](ctx context.Context, c Client, limit time.Duration, method, path string, body []byte) (T, error) {
	var value T
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, "http://daemon/v1/"+path, bytes.NewReader(body))
	if err != nil {
		return value, err
	}
	response, err := c.http.Do(request)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return value, ErrNoDaemon
	case errors.Is(err, fs.ErrPermission):
		return value, errors.New("you may not open the daemon's socket; run this with sudo")
	case err != nil:
		return value, fmt.Errorf("the daemon did not answer: %w; see journalctl -u failover-monitor", errors.Unwrap(err))
	}
	defer response.Body.Close()
	if response.StatusCode < http.StatusMultipleChoices {
		return value, json.NewDecoder(response.Body).Decode(&value)
	}
	failed := failure{Error: response.Status}
	_ = json.NewDecoder(response.Body).Decode(&failed) // The status is the fallback.
	switch response.StatusCode {
	case http.StatusConflict:
		return value, &monitor.RefusedError{Text: failed.Error, Holds: failed.Holds}
	case http.StatusBadRequest:
		return value, &monitor.BadRequestError{Text: failed.Error}
	}
	return value, errors.New(failed.Error)
}
