package standin

import (
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"strings"
)

type endpoint struct {
	ID          string `json:"EndpointId"`
	Weight      int
	HealthState string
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
		a.groups[arn].Endpoints = append(a.groups[arn].Endpoints, endpoint{id, 128, "HEALTHY"})
	}
}

// SetEndpoints gives every endpoint of a group a weight and a health state.
func (a *AWS) SetEndpoints(arn string, weight int, health string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for i := range a.groups[arn].Endpoints {
		e := &a.groups[arn].Endpoints[i]
		e.Weight, e.HealthState = weight, health
	}
}

// DisableAccelerator turns off the accelerator that has the groups.
func (a *AWS) DisableAccelerator() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.disabled = true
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
		ListenerArn            string
		TrafficDialPercentage  *float64
		EndpointConfigurations *[]endpoint
	}
	err := json.NewDecoder(c.Body).Decode(&input)
	group, dial := a.groups[input.EndpointGroupArn], input.TrafficDialPercentage
	switch {
	case err != nil || (dial != nil && (*dial < 0 || *dial > 100)):
		c.fail(http.StatusBadRequest, "InvalidArgumentException")
	case action == "DescribeAccelerator":
		writeJSON(c.ResponseWriter, http.StatusOK, map[string]struct{ Enabled bool }{"Accelerator": {!a.disabled}})
	case action == "ListEndpointGroups":
		var groups []*endpointGroup
		for _, arn := range slices.Sorted(maps.Keys(a.groups)) {
			if strings.HasPrefix(arn, input.ListenerArn+"/") {
				groups = append(groups, a.groups[arn])
			}
		}
		writeJSON(c.ResponseWriter, http.StatusOK, map[string][]*endpointGroup{"EndpointGroups": groups})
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
