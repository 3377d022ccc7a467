// Package remote gives every call to an HTTP service the same deadline and the same
// reading of its status, whichever SDK makes the call and however it words its errors.
package remote

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"time"

	"failover-monitor/actions"
)

const (
	maxCall = 10 * time.Second
	maxBody = 32 << 20
	// width is how many calls Each makes at once.
	width = 32
)

// Limit bounds one call to a third of the time left in ctx, within 1 s to 10 s, so
// that a call which hangs leaves time for another.
func Limit(ctx context.Context) (context.Context, context.CancelFunc) {
	limit := maxCall
	if deadline, ok := ctx.Deadline(); ok {
		limit = min(limit, max(time.Until(deadline)/3, time.Second))
	}
	return context.WithTimeout(ctx, limit)
}

// reply is what the transport saw of a call's last response.
type reply struct {
	status     int
	retryAfter time.Duration
}

type replyKey struct{}

// Call runs one request of an SDK that uses a Client. Its error is an
// *actions.Failure that is permanent if the service refused the request as such.
func Call[T any](ctx context.Context, request func(context.Context) (T, error)) (T, error) {
	ctx, cancel := Limit(ctx)
	defer cancel()
	var seen reply
	value, err := request(context.WithValue(ctx, replyKey{}, &seen))
	if err == nil {
		return value, nil
	}
	// The URL may be the secret.
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		err = withURL.Err
	}
	if ctx.Err() != nil && seen.status == 0 {
		err = errors.New("no answer in time")
	}
	return value, &actions.Failure{Err: err, Permanent: permanent(seen.status), RetryAfter: seen.retryAfter}
}

func permanent(status int) bool {
	switch status {
	case http.StatusRequestTimeout, http.StatusConflict, http.StatusPreconditionFailed, http.StatusTooManyRequests:
		return false
	}
	return status >= http.StatusBadRequest && status < http.StatusInternalServerError
}

// Client returns a client for use inside Call. A nil base means a transport of its own.
func Client(base http.RoundTripper) *http.Client {
	if base == nil {
		base = Transport()
	}
	return &http.Client{
		Transport:     transport{base},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// Transport returns a transport that honours the proxy variables and keeps
// connections only briefly: one that idled into an outage may be dead.
func Transport() *http.Transport {
	return &http.Transport{
		Proxy: http.ProxyFromEnvironment, TLSHandshakeTimeout: maxCall,
		IdleConnTimeout: 5 * time.Second, MaxIdleConnsPerHost: width,
	}
}

type transport struct{ base http.RoundTripper }

// RoundTrip returns by the request's deadline even if base does not, as a hung
// Kubernetes credential plugin would not. It reads the body, which SDKs may leak.
func (t transport) RoundTrip(request *http.Request) (*http.Response, error) {
	type result struct {
		response *http.Response
		err      error
	}
	done := make(chan result, 1)
	go func() {
		response, err := t.base.RoundTrip(request)
		if err == nil {
			var body []byte
			body, err = io.ReadAll(io.LimitReader(response.Body, maxBody))
			_ = response.Body.Close()
			response.Body = io.NopCloser(bytes.NewReader(body))
		}
		done <- result{response, err}
	}()
	select {
	case <-request.Context().Done():
		return nil, request.Context().Err()
	case r := <-done:
		if r.err != nil {
			return nil, r.err
		}
		if seen, ok := request.Context().Value(replyKey{}).(*reply); ok {
			seconds, _ := strconv.ParseUint(r.response.Header.Get("Retry-After"), 10, 16)
			*seen = reply{r.response.StatusCode, time.Duration(min(seconds, 3600)) * time.Second}
		}
		// Retrying is the caller's job, and client-go would do it on seeing this header.
		r.response.Header.Del("Retry-After")
		return r.response, nil
	}
}

// Retry returns err as one that is worth another attempt, whatever its status said.
func Retry(err error) error {
	if failure, ok := errors.AsType[*actions.Failure](err); ok {
		failure.Permanent = false
	}
	return err
}

// Declined returns the error of a request for a promotion, marked as declined if the service refused the request as such.
func Declined(err error) error {
	if failure, ok := errors.AsType[*actions.Failure](err); ok {
		failure.Declined = failure.Permanent
	}
	return err
}

// Each calls do for every item, several at a time. Of their errors it returns the
// first that is worth retrying, so that one refusal does not strand the other items.
func Each[T any](items []T, do func(i int, item T) error) error {
	errs := make([]error, len(items))
	slots := make(chan struct{}, width)
	var wg sync.WaitGroup
	for i, item := range items {
		slots <- struct{}{}
		wg.Go(func() {
			errs[i] = do(i, item)
			<-slots
		})
	}
	wg.Wait()
	var first error
	for _, err := range errs {
		if err != nil && !Refused(err) {
			return err
		}
		if first == nil {
			first = err
		}
	}
	return first
}

// Together makes different calls at once, and returns an error as Each does.
func Together(calls ...func() error) error {
	return Each(calls, func(_ int, call func() error) error { return call() })
}

// Refused reports whether err is a permanent failure.
func Refused(err error) bool {
	failure, ok := errors.AsType[*actions.Failure](err)
	return ok && failure.Permanent
}
