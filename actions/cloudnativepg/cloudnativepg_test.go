package cloudnativepg

import (
	"encoding/base64"
	"testing"

	"sigs.k8s.io/yaml"

	"failover-monitor/internal/lab/expect"
)

func parse(t *testing.T, name, spec string) (c cluster) {
	expect.OK(t, yaml.Unmarshal([]byte("{metadata: {name: "+name+"}, spec: {"+spec+"}}"), &c))
	return c
}

func TestEachTopologyIsDemotedInItsOwnTerms(t *testing.T) {
	const both = "externalClusters: [{name: north}, {name: south}], "
	// Both resources are often called the same, and then only self tells them apart.
	next := parse(t, "pg", both+"replica: {self: south, primary: north, source: north}")
	expect.Equal(t, next.isReplica(), true)
	expect.Equal(t, next.promotion("").String(), `spec.replica.primary -> "south"`)
	for spec, want := range map[string]string{
		both + "replica: {self: north, primary: north, source: north}":                    `spec.replica.primary -> "south", spec.replica.source -> "south"`,
		both + "replica: {self: north, primary: north, source: south, promotionToken: x}": `spec.replica.primary -> "south", spec.replica.promotionToken -> null`,
		both: `spec.replica.enabled -> true, spec.replica.source -> "south"`,
		"externalClusters: [{name: far}], replica: {enabled: false, source: far}": "spec.replica.enabled -> true",
		"externalClusters: [{name: far}]":                                         "",
	} {
		former := parse(t, "pg", spec)
		change, err := former.Demote(next)
		expect.Equal(t, former.isReplica(), false)
		expect.Equal(t, change.String(), want)
		expect.Equal(t, err != nil, want == "")
	}
}

func TestOnlyTheTokenOfThisShutdownIsUsed(t *testing.T) {
	next, former := parse(t, "south", "replica: {primary: north, source: north}"), cluster{}
	_, known := next.Succeed(former, 0)
	expect.Equal(t, known, false)

	former.Status.DemotionToken = base64.StdEncoding.EncodeToString([]byte(`{"latestCheckpointREDOLocation": "1/A0000028"}`))
	_, known = next.Succeed(former, 0x2_A0000028)
	expect.Equal(t, known, false)
	promotion, known := next.Succeed(former, 0x1_A0000028)
	expect.Equal(t, known, true)
	expect.Has(t, promotion, `spec.replica.primary -> "south"`, former.Status.DemotionToken)
}
