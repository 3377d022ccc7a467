package cloudflare

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	sdk "github.com/cloudflare/cloudflare-go"

	"failover-monitor/internal/remote"
)

// record is a DNS record. An empty field is left out, which a patch reads as "keep".
type record struct {
	ID      string   `json:"id,omitempty"`
	Type    string   `json:"type,omitempty"`
	Name    string   `json:"name,omitempty"`
	Content string   `json:"content,omitempty"`
	TTL     int      `json:"ttl,omitempty"`
	Proxied bool     `json:"proxied,omitempty"`
	Comment string   `json:"comment,omitempty"`
	Tags    []string `json:"tags,omitempty"`
}

// batch is one transaction. Cloudflare runs its lists in this order.
type batch struct {
	Deletes []record `json:"deletes,omitempty"`
	Patches []record `json:"patches,omitempty"`
	Posts   []record `json:"posts,omitempty"`
}

func (b batch) size() int { return len(b.Deletes) + len(b.Patches) + len(b.Posts) }

// zone reaches one zone through the SDK's raw calls: it has no wrapper for batches,
// and its typed calls do not look at the envelope's success field.
type zone struct {
	api  *sdk.API
	path string
}

func newZone(s *Settings) (zone, error) {
	api, err := sdk.NewWithAPIToken(s.Token, sdk.BaseURL(strings.TrimSuffix(s.URL, "/")), sdk.HTTPClient(remote.Client(nil)),
		sdk.UsingRetryPolicy(0, 0, 0), sdk.UsingRateLimit(math.MaxFloat64), sdk.UserAgent("failover-monitor"))
	return zone{api: api, path: "/zones/" + url.PathEscape(s.ZoneID) + "/dns_records"}, err
}

func (z zone) call(ctx context.Context, method, path string, body []byte) (sdk.RawResponse, error) {
	return remote.Call(ctx, func(ctx context.Context) (sdk.RawResponse, error) {
		response, err := z.api.Raw(ctx, method, z.path+path, body, nil)
		if err == nil && !response.Success {
			err = fmt.Errorf("the reply does not report success: %v", response.Errors)
		}
		return response, err
	})
}

// list returns the A, AAAA and CNAME records of each name.
func (z zone) list(ctx context.Context, names []string) (map[string][]record, error) {
	found := make([][]record, len(names))
	err := remote.Each(names, func(i int, name string) (err error) {
		found[i], err = z.listName(ctx, name)
		return err
	})
	byName := make(map[string][]record, len(names))
	for i, name := range names {
		byName[name] = found[i]
	}
	return byName, err
}

func (z zone) listName(ctx context.Context, name string) ([]record, error) {
	var addresses []record
	for page := 1; ; page++ {
		query := url.Values{"name": {name}, "per_page": {"100"}, "page": {strconv.Itoa(page)}}
		response, err := z.call(ctx, http.MethodGet, "?"+query.Encode(), nil)
		if err != nil {
			return nil, err
		}
		var records []record
		if err := json.Unmarshal(response.Result, &records); err != nil {
			return nil, fmt.Errorf("the reply is not a list of records: %w", err)
		}
		for _, r := range records {
			if strings.EqualFold(r.Name, name) && (r.Type == "A" || r.Type == "AAAA" || r.Type == "CNAME") {
				addresses = append(addresses, r)
			}
		}
		if response.ResultInfo == nil || page >= response.ResultInfo.TotalPages {
			return addresses, nil
		}
	}
}

func (z zone) apply(ctx context.Context, b batch) error {
	body, err := json.Marshal(b)
	if err != nil {
		return err
	}
	_, err = z.call(ctx, http.MethodPost, "/batch", body)
	if stale(err) {
		return remote.Retry(err)
	}
	return err
}

// stale reports whether a batch was refused because it was built from a listing that
// no longer holds, as when an earlier batch whose reply was lost lands late.
func stale(err error) bool {
	const noSuchRecord, alreadyExists, identical = 81044, 81057, 81058
	var refusal interface{ ErrorCodes() []int }
	return errors.As(err, &refusal) && slices.ContainsFunc(refusal.ErrorCodes(), func(code int) bool {
		return code == noSuchRecord || code == alreadyExists || code == identical
	})
}
