package standin

import (
	"encoding/json"
	"encoding/xml"
	"net/http"
	"regexp"
	"slices"
	"strings"
)

// AWS stands in for RDS, Global Accelerator and Route 53, in every region at one address.
// It reads the key, the region and the service from a request's signature, which it does not
// verify, and allows only the actions in grants/aws.json, unless it is given another grant.
type AWS struct {
	Service
	accessKey string
	lost      []string
	throttles int
	allowed   []string
	expired   []string

	global GlobalCluster
	// instances is by region and name.
	instances map[string]*Instance
	groups    map[string]*endpointGroup
	// disabled is true if the accelerator is.
	disabled bool
	hosted   hostedZone
}

var credentialScope = regexp.MustCompile(`Credential=(\w+)/\d+/([\w-]+)/(\w+)/aws4_request`)

// awsCall is one authorised request.
type awsCall struct {
	http.ResponseWriter
	*http.Request
	region, service string
}

// NewAWS returns an account with nothing in it.
func NewAWS(accessKey string) *AWS {
	a := &AWS{accessKey: accessKey, groups: map[string]*endpointGroup{}, instances: map[string]*Instance{}}
	a.Grant("aws.json")
	a.mux.HandleFunc("POST /{$}", func(w http.ResponseWriter, r *http.Request) {
		if action, ok := strings.CutPrefix(r.Header.Get("X-Amz-Target"), "GlobalAccelerator_V20180706."); ok {
			a.authorize("globalaccelerator", action, func(c awsCall) { a.accelerator(c, action) })(w, r)
		} else if r.FormValue("DBInstanceIdentifier") != "" {
			a.authorize("rds", r.FormValue("Action"), a.instance)(w, r)
		} else {
			a.authorize("rds", r.FormValue("Action"), a.rds)(w, r)
		}
	})
	const zone = " /2013-04-01/hostedzone/{zone}/"
	a.mux.Handle("GET"+zone+"rrset", a.authorize("route53", "ListResourceRecordSets", a.inZone(a.listSets)))
	a.mux.Handle("GET"+zone+"rrsetprotection", a.authorize("route53", "ListResourceRecordSetProtections", a.inZone(a.listProtections)))
	a.mux.Handle("POST"+zone+"rrset", a.authorize("route53", "ChangeResourceRecordSets", a.inZone(a.changeSets)))
	a.mux.Handle("GET /2013-04-01/change/{id}", a.authorize("route53", "GetChange", a.getChange))
	return a
}

// Grant replaces the policy with one that the project ships.
func (a *AWS) Grant(file string) {
	var policy struct{ Statement []struct{ Action []string } }
	if err := json.Unmarshal(grant(file), &policy); err != nil {
		panic(err)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.allowed = nil
	for _, statement := range policy.Statement {
		a.allowed = append(a.allowed, statement.Action...)
	}
}

// Lose makes every call to a region fail.
func (a *AWS) Lose(regions ...string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.lost = regions
}

// Throttle refuses the next calls as AWS does, with HTTP 400.
func (a *AWS) Throttle(calls int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.throttles = calls
}

// Revoke takes actions, such as "rds:DescribeDBInstances", out of the policy.
func (a *AWS) Revoke(actions ...string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.allowed = slices.DeleteFunc(a.allowed, func(action string) bool { return slices.Contains(actions, action) })
}

// Renew lets the access key expire, and puts another in its place.
func (a *AWS) Renew(accessKey string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.expired, a.accessKey = append(a.expired, a.accessKey), accessKey
}

func (a *AWS) authorize(service, action string, next func(awsCall)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		c := awsCall{ResponseWriter: w, Request: r, service: service}
		scope := credentialScope.FindStringSubmatch(r.Header.Get("Authorization"))
		if scope != nil && slices.Contains(a.expired, scope[1]) {
			c.fail(http.StatusForbidden, "ExpiredToken")
			return
		}
		if scope == nil || scope[1] != a.accessKey || scope[3] != service {
			c.fail(http.StatusForbidden, "InvalidClientTokenId")
			return
		}
		c.region = scope[2]
		home := map[string]string{"globalaccelerator": "us-west-2", "route53": "us-east-1"}[service]
		switch {
		case slices.Contains(a.lost, c.region):
			c.fail(http.StatusServiceUnavailable, "ServiceUnavailable")
		case home != "" && home != c.region:
			c.fail(http.StatusForbidden, "SignatureDoesNotMatch")
		case !slices.Contains(a.allowed, service+":"+action):
			c.fail(http.StatusForbidden, "AccessDenied")
		case a.throttles > 0:
			a.throttles--
			c.fail(http.StatusBadRequest, "Throttling")
		default:
			next(c)
		}
	}
}

func (c awsCall) fail(status int, code string) {
	if c.service == "globalaccelerator" {
		writeJSON(c.ResponseWriter, status, map[string]string{"__type": code, "message": code})
		return
	}
	c.WriteHeader(status)
	writeXML(c, "ErrorResponse", struct {
		Code    string `xml:"Error>Code"`
		Message string `xml:"Error>Message"`
	}{code, code})
}

func writeXML[T any](c awsCall, root string, body T) {
	_ = xml.NewEncoder(c.ResponseWriter).EncodeElement(body, xml.StartElement{Name: xml.Name{Local: root}})
}
