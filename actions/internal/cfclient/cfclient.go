// Package cfclient is what the Cloudflare steps share: the client of one zone, its budget of calls, and reading errors.
package cfclient

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	sdk "github.com/cloudflare/cloudflare-go"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/budget"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/remote"
)

// Client reaches one zone through the SDK's raw calls. Its typed calls do not look at the
// envelope's success field, have no batches, and replace a load balancer whole.
type Client struct {
	Budget *budget.Budget
	api    *sdk.API
	zone   string
}

// New returns the client for a step's keys.
func New(problems *setup.Problems, address, token, zoneID string) Client {
	// Cloudflare allows a user 1,200 calls in five minutes, over all tokens and zones. In that time runs
	// get 600 and checks 200, which leaves some for other monitors and for people in the dashboard.
	calls := budget.New("cloudflare "+address, budget.Share{Calls: 300, Every: time.Second}, budget.Share{Calls: 100, Every: 3 * time.Second})
	api, err := sdk.NewWithAPIToken(token, sdk.BaseURL(strings.TrimSuffix(address, "/")), sdk.HTTPClient(calls.Client()),
		sdk.UsingRetryPolicy(0, 0, 0), sdk.UsingRateLimit(math.MaxFloat64), sdk.UserAgent("failover-monitor"))
	if err != nil {
		problems.Addf("token", "%s", err)
	}
	return Client{Budget: calls, api: api, zone: "/zones/" + url.PathEscape(zoneID)}
}

// Timeout is a step's default. A rate limit blocks every call for five minutes, and a step should outlast one.
const Timeout = 6 * time.Minute

// Call makes one request, to a path below the zone's.
func (c Client) Call(ctx context.Context, method, path string, body []byte) (sdk.RawResponse, error) {
	return c.call(ctx, method, c.zone+path, body)
}

func (c Client) call(ctx context.Context, method, path string, body []byte) (sdk.RawResponse, error) {
	return remote.Call(ctx, func(ctx context.Context) (sdk.RawResponse, error) {
		response, err := c.api.Raw(ctx, method, path, body, nil)
		if err == nil && !response.Success {
			err = fmt.Errorf("the reply does not report success: %v", response.Errors)
		}
		return response, err
	})
}

// PatchNothing asks to change no field of an item that cannot exist, in a collection such as "/dns_records".
// Cloudflare has no dry run, and does not document whether it judges the token or the ID first.
func (c Client) PatchNothing(ctx context.Context, collection string) error {
	_, err := c.Call(ctx, http.MethodPatch, collection+"/"+strings.Repeat("0", 32), []byte("{}"))
	return err
}

// list returns the items on every page of a listing.
func list[T any](ctx context.Context, c Client, path string) (all []T, err error) {
	const mostPages = 100
	for number := 1; number <= mostPages; number++ {
		response, err := c.call(ctx, http.MethodGet, path+"?page="+strconv.Itoa(number), nil)
		if err != nil {
			return all, err
		}
		var page []T
		if json.Unmarshal(response.Result, &page) != nil {
			break
		}
		if all = append(all, page...); response.ResultInfo == nil || number >= response.ResultInfo.TotalPages {
			return all, nil
		}
	}
	return all, errors.New("the reply is not a listing")
}

// Zone is what Cloudflare says of the zone itself.
type Zone struct {
	Name, Status, Type string
	Paused             bool
	Account            struct{ ID string }
	Plan               struct {
		ID string `json:"legacy_id"`
	}
}

// Zone reads that, which takes Zone Read.
func (c Client) Zone(ctx context.Context) (about Zone, err error) {
	response, err := c.Call(ctx, http.MethodGet, "", nil)
	if err == nil && (json.Unmarshal(response.Result, &about) != nil || about.Status == "") {
		err = errors.New("the reply is not a zone")
	}
	return about, err
}

// Check finds a zone in which a change would reach no client.
func (z Zone) Check(plan *actions.Plan) {
	if z.Status != "active" {
		setup.Fail(plan, "inactive", fmt.Sprintf("the zone %s is %s, not active, so the world does not ask Cloudflare for its names", z.Name, z.Status),
			"Point the domain at the zone's name servers, or correct zone_id.")
	}
	if z.Type != "full" {
		setup.Unproven(plan, "that a change is taken and served: the zone's setup is %q, so other name servers have a say", z.Type)
	}
}

// CodeNotAllowed is the code of the error for a token that lacks a permission.
const CodeNotAllowed = 10000

// Refusal returns Cloudflare's own account of err, which is empty if it gave none.
func Refusal(err error) *sdk.Error {
	if refusal, ok := errors.AsType[*sdk.Error](err); ok {
		return refusal
	}
	return new(sdk.Error)
}

// Forbidden reports whether err says that the token lacks a permission.
func Forbidden(err error) bool {
	refusal := Refusal(err)
	return refusal.StatusCode == http.StatusForbidden && refusal.InternalErrorCodeIs(CodeNotAllowed)
}

// Doubt makes a token that was rejected worth a few more attempts.
func (c Client) Doubt(err error) error {
	if Refusal(err).StatusCode == http.StatusUnauthorized {
		return c.Budget.Doubt(err)
	}
	return err
}
