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

	// The rest is only read.
	PrivateRouting bool `json:"private_routing,omitempty"`
	Meta           struct {
		ReadOnly   bool     `json:"read_only"`
		Worker     string   `json:"origin_worker_id"`
		ShadowedBy []string `json:"shadowed_by"`
	} `json:"meta,omitzero"`
}

// edits is the body of a batch, which is one transaction. Cloudflare runs its lists in this order.
type edits struct {
	Deletes []record `json:"deletes,omitempty"`
	Patches []record `json:"patches,omitempty"`
	Posts   []record `json:"posts,omitempty"`
}

func (e edits) size() int { return len(e.Deletes) + len(e.Patches) + len(e.Posts) }

// zone reaches one zone through the SDK's raw calls: it has no wrapper for batches,
// and its typed calls do not look at the envelope's success field.
type zone struct {
	api  *sdk.API
	path string
	// shadows has listings say which records a delegation hides. Cloudflare works that out on demand.
	shadows bool
}

func newZone(s *Settings, client *http.Client) (zone, error) {
	api, err := sdk.NewWithAPIToken(s.Token, sdk.BaseURL(strings.TrimSuffix(s.URL, "/")), sdk.HTTPClient(client),
		sdk.UsingRetryPolicy(0, 0, 0), sdk.UsingRateLimit(math.MaxFloat64), sdk.UserAgent("failover-monitor"))
	return zone{api: api, path: "/zones/" + url.PathEscape(s.ZoneID)}, err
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
	// pageSize is the most records for which Cloudflare says what shadows them.
	pageSize = 1000
)

// list returns the records by name. It reads the whole zone if that takes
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
	named := map[string][]record{}
	for _, r := range records {
		name := strings.ToLower(r.Name)
		// A record shows on two pages if the zone grows while it is read.
		if !slices.ContainsFunc(named[name], func(other record) bool { return other.ID == r.ID }) {
			named[name] = append(named[name], r)
		}
	}
	return named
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
	query := url.Values{"per_page": {strconv.Itoa(pageSize)}, "page": {strconv.Itoa(number)}}
	if name != "" {
		query.Set("name", name)
	}
	if z.shadows {
		query.Set("include_shadow_metadata", "true")
	}
	response, err := z.call(ctx, http.MethodGet, "/dns_records?"+query.Encode(), nil)
	if err != nil {
		return nil, 0, err
	}
	if err := json.Unmarshal(response.Result, &records); err != nil || response.ResultInfo == nil {
		return nil, 0, errors.New("the reply is not a page of records")
	}
	return records, response.ResultInfo.TotalPages, nil
}

func (z zone) apply(ctx context.Context, e edits) error {
	body, err := json.Marshal(e)
	if err != nil {
		return err
	}
	_, err = z.call(ctx, http.MethodPost, "/dns_records/batch", body)
	if stale(err) {
		return remote.Retry(err)
	}
	return err
}

// patchNothing asks to change no field of a record that cannot exist.
func (z zone) patchNothing(ctx context.Context) error {
	_, err := z.call(ctx, http.MethodPatch, "/dns_records/"+strings.Repeat("0", 32), []byte("{}"))
	return err
}

type details struct {
	Name, Status, Type string
	Paused             bool
	Plan               struct {
		ID string `json:"legacy_id"`
	}
}

func (z zone) details(ctx context.Context) (about details, err error) {
	response, err := z.call(ctx, http.MethodGet, "", nil)
	if err == nil && (json.Unmarshal(response.Result, &about) != nil || about.Status == "") {
		err = errors.New("the reply is not a zone")
	}
	return about, err
}

type balancer struct {
	Name    string
	Enabled *bool
}

func (z zone) balancers(ctx context.Context) (all []balancer, err error) {
	for number := 1; number <= mostPages; number++ {
		response, err := z.call(ctx, http.MethodGet, "/load_balancers?page="+strconv.Itoa(number), nil)
		if err != nil {
			return all, err
		}
		var page []balancer
		if json.Unmarshal(response.Result, &page) != nil {
			break
		}
		if all = append(all, page...); response.ResultInfo == nil || number >= response.ResultInfo.TotalPages {
			return all, nil
		}
	}
	return all, errors.New("the reply is not a list of load balancers")
}

// Codes of Cloudflare's errors.
const (
	codeNotAllowed    = 10000
	codeNoSuchRecord  = 81044
	codeAlreadyExists = 81057
	codeIdentical     = 81058
)

// refusalOf returns Cloudflare's own account of err, which is empty if it gave none.
func refusalOf(err error) *sdk.Error {
	if refusal, ok := errors.AsType[*sdk.Error](err); ok {
		return refusal
	}
	return new(sdk.Error)
}

// stale reports whether a batch was refused because it was built from a listing that
// no longer holds, as when an earlier batch whose reply was lost lands late.
func stale(err error) bool {
	return slices.ContainsFunc([]int{codeNoSuchRecord, codeAlreadyExists, codeIdentical}, refusalOf(err).InternalErrorCodeIs)
}

// divisible reports whether a batch was refused for what is in it, and not for who sent it.
func divisible(err error) bool {
	refusal := refusalOf(err)
	return remote.Refused(err) && len(refusal.Errors) > 0 && refusal.StatusCode != http.StatusUnauthorized && !refusal.InternalErrorCodeIs(codeNotAllowed)
}
