package standin

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"net/http"
	"regexp"
	"slices"
	"strings"
)

// AWS stands in for RDS, Global Accelerator and Route 53, in every region at one address.
// It reads the key, the region and the service from a request's signature, which it does not
// verify, and allows only the actions in grants/aws.json.
type AWS struct {
	Service
	accessKey string
	lost      []string
	throttles int

	global GlobalCluster
	groups map[string]*endpointGroup
	hosted hostedZone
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
	a := &AWS{accessKey: accessKey, groups: map[string]*endpointGroup{}}
	a.mux.HandleFunc("POST /{$}", func(w http.ResponseWriter, r *http.Request) {
		if action, ok := strings.CutPrefix(r.Header.Get("X-Amz-Target"), "GlobalAccelerator_V20180706."); ok {
			a.authorize("globalaccelerator", action, func(c awsCall) { a.accelerator(c, action) })(w, r)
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

func (a *AWS) authorize(service, action string, next func(awsCall)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		c := awsCall{ResponseWriter: w, Request: r, service: service}
		scope := credentialScope.FindStringSubmatch(r.Header.Get("Authorization"))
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
		case !bytes.Contains(grant("aws.json"), []byte(`"`+service+":"+action+`"`)):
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

type endpoint struct {
	ID string `json:"EndpointId"`
}

type endpointGroup struct {
	Arn       string     `json:"EndpointGroupArn"`
	Dial      float64    `json:"TrafficDialPercentage"`
	Endpoints []endpoint `json:"EndpointDescriptions"`
}

// PutEndpointGroup creates or replaces an endpoint group.
func (a *AWS) PutEndpointGroup(arn string, dial float64, endpoints ...string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.groups[arn] = &endpointGroup{Arn: arn, Dial: dial}
	for _, id := range endpoints {
		a.groups[arn].Endpoints = append(a.groups[arn].Endpoints, endpoint{id})
	}
}

// Dial returns an endpoint group's traffic dial.
func (a *AWS) Dial(arn string) float64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.groups[arn].Dial
}

func (a *AWS) accelerator(c awsCall, action string) {
	var input struct {
		EndpointGroupArn       string
		TrafficDialPercentage  *float64
		EndpointConfigurations *[]endpoint
	}
	err := json.NewDecoder(c.Body).Decode(&input)
	group, dial := a.groups[input.EndpointGroupArn], input.TrafficDialPercentage
	switch {
	case err != nil || (dial != nil && (*dial < 0 || *dial > 100)):
		c.fail(http.StatusBadRequest, "InvalidArgumentException")
	case group == nil:
		c.fail(http.StatusBadRequest, "EndpointGroupNotFoundException")
	default:
		if action == "UpdateEndpointGroup" && dial != nil {
			group.Dial = *dial
		}
		if input.EndpointConfigurations != nil {
			group.Endpoints = *input.EndpointConfigurations
		}
		writeJSON(c.ResponseWriter, http.StatusOK, map[string]*endpointGroup{"EndpointGroup": group})
	}
}
