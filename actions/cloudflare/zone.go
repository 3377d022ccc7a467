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

const (
	// fewNames is how many names are always listed one by one.
	fewNames = 8
	// mostPages is far more than the records of one name can fill.
	mostPages = 100
)

// list returns the A, AAAA and CNAME records by name. It reads the whole zone if that takes
// fewer calls than asking for each name, because 1,200 calls in five minutes block the account.
func (z zone) list(ctx context.Context, names []string) (map[string][]record, error) {
	if len(names) > fewNames {
		if records, whole, err := z.read(ctx, "", len(names)); whole || err != nil {
			return byName(records), err
		}
	}
	found := make([][]record, len(names))
	err := remote.Each(names, func(i int, name string) (err error) {
		found[i], _, err = z.read(ctx, name, mostPages)
		found[i] = byName(found[i])[name]
		return err
	})
	return byName(slices.Concat(found...)), err
}

func byName(records []record) map[string][]record {
	addresses := map[string][]record{}
	for _, r := range records {
		name := strings.ToLower(r.Name)
		// A record shows on two pages if the zone grows while it is read.
		repeated := slices.ContainsFunc(addresses[name], func(other record) bool { return other.ID == r.ID })
		if !repeated && (r.Type == "A" || r.Type == "AAAA" || r.Type == "CNAME") {
			addresses[name] = append(addresses[name], r)
		}
	}
	return addresses
}

// read returns the records of a name, or of the zone for "", unless they fill more than most pages.
func (z zone) read(ctx context.Context, name string, most int) (records []record, whole bool, err error) {
	records, count, err := z.page(ctx, name, 1)
	if err != nil || count > most {
		return nil, false, err
	}
	rest := make([][]record, max(0, count-1))
	err = remote.Each(rest, func(i int, _ []record) (err error) {
		rest[i], _, err = z.page(ctx, name, i+2)
		return err
	})
	return append(records, slices.Concat(rest...)...), true, err
}

// page returns one page of a listing, and how many there are.
func (z zone) page(ctx context.Context, name string, number int) (records []record, count int, err error) {
	query := url.Values{"per_page": {"100"}, "page": {strconv.Itoa(number)}}
	if name != "" {
		query.Set("name", name)
	}
	response, err := z.call(ctx, http.MethodGet, "?"+query.Encode(), nil)
	if err != nil {
		return nil, 0, err
	}
	if err := json.Unmarshal(response.Result, &records); err != nil || response.ResultInfo == nil {
		return nil, 0, errors.New("the reply is not a page of records")
	}
	return records, response.ResultInfo.TotalPages, nil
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
