package patroni

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"failover-monitor/internal/remote"
)

// api is the REST APIs of each site's members.
type api struct {
	urls   map[string][]string
	header map[string]string
	client *http.Client
}

// dynamic is the part of the cluster's dynamic configuration that matters here.
type dynamic struct {
	StandbyCluster struct {
		Host           string          `json:"host"`
		Port           json.RawMessage `json:"port"`
		RestoreCommand string          `json:"restore_command"`
	} `json:"standby_cluster"`
	Pause    bool            `json:"pause"`
	LoopWait json.RawMessage `json:"loop_wait"`
	// These may be booleans or words.
	SynchronousMode json.RawMessage `json:"synchronous_mode"`
	Strict          json.RawMessage `json:"synchronous_mode_strict"`
}

func on(setting json.RawMessage) bool {
	return !slices.Contains([]string{"", "null", "false", "off", "no", "0"}, strings.ToLower(strings.Trim(string(setting), `"`)))
}

// standby is Patroni's own test of a standby cluster.
func (d dynamic) standby() bool {
	return d.StandbyCluster.Host != "" || d.StandbyCluster.Port != nil || d.StandbyCluster.RestoreCommand != ""
}

func (a api) send(ctx context.Context, method, base, path string, body []byte) (string, error) {
	return remote.Send(ctx, a.client, remote.Request{Method: method, URL: strings.TrimSuffix(base, "/") + path, Header: a.header, JSON: body})
}

// get asks all of a site's members at once, so that a dead one costs no time. It returns the first answer, and who gave it.
func get[T any](ctx context.Context, a api, site, path string) (value T, base string, err error) {
	// The slower requests run to their end: Patroni logs a traceback for each caller that hangs up.
	deadline, _ := ctx.Deadline()
	type answer struct {
		value T
		base  string
		err   error
	}
	answers := make(chan answer, len(a.urls[site]))
	for _, base := range a.urls[site] {
		go func() {
			ctx, cancel := context.WithDeadline(context.WithoutCancel(ctx), cmp.Or(deadline, time.Now().Add(time.Minute)))
			defer cancel()
			got := answer{base: base}
			var body string
			if body, got.err = a.send(ctx, http.MethodGet, base, path, nil); got.err == nil {
				got.err = json.Unmarshal([]byte(body), &got.value)
			}
			answers <- got
		}()
	}
	err = errors.New("no URL is configured")
	for range a.urls[site] {
		select {
		case got := <-answers:
			if err = got.err; err == nil {
				return got.value, got.base, nil
			}
		case <-ctx.Done():
			err = errors.New("no answer in time")
		}
	}
	return value, "", fmt.Errorf("Patroni at %s: %w", site, err)
}

func (a api) config(ctx context.Context, site string) (dynamic, error) {
	config, _, err := get[dynamic](ctx, a, site, "/config")
	return config, err
}

// roster is the members that are alive.
type roster struct {
	Members []member
	Pause   bool
}

type member struct {
	Name, Role, State, Host string
	Port, Timeline          int
}

func (r roster) leader() member {
	if i := slices.IndexFunc(r.Members, func(m member) bool { return m.Role == "leader" || m.Role == "standby_leader" }); i >= 0 {
		return r.Members[i]
	}
	return member{}
}

func (a api) roster(ctx context.Context, site string) (roster, error) {
	all, _, err := get[roster](ctx, a, site, "/cluster")
	return all, err
}

func always(dynamic) bool { return true }

// patch applies a change to the dynamic configuration if that passes the test, and returns it as it was before.
func (a api) patch(ctx context.Context, site, change string, test func(dynamic) bool) (dynamic, error) {
	config, base, err := get[dynamic](ctx, a, site, "/config")
	if err != nil || !test(config) {
		return config, err
	}
	if _, err := a.send(ctx, http.MethodPatch, base, "/config", []byte(change)); err != nil {
		return config, fmt.Errorf("Patroni at %s: %w", site, err)
	}
	// A member acts at once only on a request of its own, and otherwise after loop_wait.
	ctx, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
	defer cancel()
	var wg sync.WaitGroup
	for _, other := range a.urls[site] {
		if other != base {
			wg.Go(func() { _, _ = a.send(ctx, http.MethodPatch, other, "/config", []byte(noChange)) })
		}
	}
	wg.Wait()
	return config, nil
}
