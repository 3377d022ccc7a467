package cloudflare

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"failover-monitor/actions/internal/cfclient"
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

// zone reads and changes the records of one zone.
type zone struct {
	cfclient.Client
	// shadows has listings say which records a delegation hides. Cloudflare works that out on demand.
	shadows bool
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
	response, err := z.Call(ctx, http.MethodGet, "/dns_records?"+query.Encode(), nil)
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
	_, err = z.Call(ctx, http.MethodPost, "/dns_records/batch", body)
	if stale(err) {
		return remote.Retry(err)
	}
	return err
}

// Codes of Cloudflare's errors.
const (
	codeNoSuchRecord  = 81044
	codeAlreadyExists = 81057
	codeIdentical     = 81058
)

// stale reports whether a batch was refused because it was built from a listing that
// no longer holds, as when an earlier batch whose reply was lost lands late.
func stale(err error) bool {
	return slices.ContainsFunc([]int{codeNoSuchRecord, codeAlreadyExists, codeIdentical}, cfclient.Refusal(err).InternalErrorCodeIs)
}

// divisible reports whether a batch was refused for what is in it, and not for who sent it.
func divisible(err error) bool {
	refusal := cfclient.Refusal(err)
	return remote.Refused(err) && len(refusal.Errors) > 0 && refusal.StatusCode != http.StatusUnauthorized && !refusal.InternalErrorCodeIs(cfclient.CodeNotAllowed)
}
