package route53

import (
	"fmt"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/route53/types"

	"failover-monitor/internal/dnsname"
)

type recordSet = types.ResourceRecordSet

// change takes one name's address records to the new site, unless there is an obstacle.
type change struct {
	name             string
	existing, wanted []recordSet
	edits            []types.Change
	obstacle         string
}

func (c change) String() string {
	return fmt.Sprintf("%s: %s -> %s", c.name, describe(c.existing), describe(c.wanted))
}

func (s step) diff(name string, sets []recordSet, to string) change {
	existing := slices.DeleteFunc(slices.Clone(sets), func(set recordSet) bool { return !isAddress(set.Type) })
	other := slices.IndexFunc(sets, func(set recordSet) bool { return !isAddress(set.Type) })
	cname := s.AliasZones[to] == "" && dnsname.TypeOf(s.addresses[to][0]) == "CNAME"
	c := change{name: name, existing: existing}
	switch {
	case len(existing) == 0:
		c.obstacle = name + " has no A, AAAA or CNAME record in the zone"
	case slices.ContainsFunc(existing, func(set recordSet) bool { return set.SetIdentifier != nil }):
		c.obstacle = name + " has a routing policy, and the step moves only simple records"
	case existing[0].AliasTarget != nil && cname:
		c.obstacle = name + " is an alias, and alias_zones is not set"
	case cname && slices.ContainsFunc(sets, func(set recordSet) bool { return set.Type == types.RRTypeSoa }):
		c.obstacle = name + " is the zone's apex, which cannot be a CNAME, and alias_zones is not set"
	case cname && other >= 0:
		c.obstacle = fmt.Sprintf("%s cannot become a CNAME beside its %s record", name, sets[other].Type)
	default:
		c.wanted = s.wanted(name, existing, to)
	}
	if c.obstacle != "" {
		return c
	}
	for _, old := range existing {
		if !slices.ContainsFunc(c.wanted, func(set recordSet) bool { return set.Type == old.Type }) {
			c.edits = append(c.edits, types.Change{Action: types.ChangeActionDelete, ResourceRecordSet: &old})
		}
	}
	for _, want := range c.wanted {
		if !slices.ContainsFunc(existing, func(set recordSet) bool { return describe([]recordSet{set}) == describe([]recordSet{want}) }) {
			c.edits = append(c.edits, types.Change{Action: types.ChangeActionUpsert, ResourceRecordSet: &want})
		}
	}
	return c
}

func (s step) wanted(name string, existing []recordSet, to string) (sets []recordSet) {
	if zone := s.AliasZones[to]; zone != "" {
		// An alias keeps the address families that the name had.
		for _, old := range existing {
			target := &types.AliasTarget{DNSName: &s.addresses[to][0], HostedZoneId: &zone, EvaluateTargetHealth: old.AliasTarget != nil && old.AliasTarget.EvaluateTargetHealth}
			if old.Type == types.RRTypeCname {
				old.Type = types.RRTypeA
			}
			sets = append(sets, recordSet{Name: &name, Type: old.Type, AliasTarget: target})
		}
		return sets
	}
	for _, address := range s.addresses[to] {
		kind := types.RRType(dnsname.TypeOf(address))
		i := slices.IndexFunc(sets, func(set recordSet) bool { return set.Type == kind })
		if i < 0 {
			i, sets = len(sets), append(sets, recordSet{Name: &name, Type: kind, TTL: &s.TTL})
		}
		sets[i].ResourceRecords = append(sets[i].ResourceRecords, types.ResourceRecord{Value: &address})
	}
	return sets
}

// The limits of one batch. An upsert counts twice towards both.
const (
	batchRecords    = 1000
	batchCharacters = 32000
)

// batches packs changes into as few batches as the limits allow, and never splits a name.
func batches(changes []change) (all [][]change) {
	var records, characters int
	for _, c := range changes {
		r, ch := c.size()
		if records, characters = records+r, characters+ch; len(all) == 0 || records > batchRecords || characters > batchCharacters {
			all, records, characters = append(all, nil), r, ch
		}
		all[len(all)-1] = append(all[len(all)-1], c)
	}
	return all
}

func (c change) size() (records, characters int) {
	for _, edit := range c.edits {
		weight, values := 1, edit.ResourceRecordSet.ResourceRecords
		if edit.Action == types.ChangeActionUpsert {
			weight = 2
		}
		records += weight * max(1, len(values)) // An alias counts as one.
		for _, value := range values {
			characters += weight * len(aws.ToString(value.Value))
		}
	}
	return records, characters
}

func isAddress(kind types.RRType) bool {
	return kind == types.RRTypeA || kind == types.RRTypeAaaa || kind == types.RRTypeCname
}

// nameOf undoes Route 53's spelling: a final dot, and a wildcard in octal.
func nameOf(name *string) string {
	return strings.Replace(dnsname.Address(aws.ToString(name)), `\052`, "*", 1)
}

// values returns the addresses and host names that record sets point at.
func values(sets []recordSet) (all []string) {
	for _, set := range sets {
		if set.AliasTarget != nil {
			all = append(all, nameOf(set.AliasTarget.DNSName))
		}
		for _, record := range set.ResourceRecords {
			all = append(all, aws.ToString(record.Value))
		}
	}
	return all
}

// describe words what record sets point at, the same however it is spelled or ordered.
func describe(sets []recordSet) string {
	var parts []string
	for _, set := range sets {
		if set.AliasTarget != nil {
			parts = append(parts, fmt.Sprintf("%s alias %s", set.Type, nameOf(set.AliasTarget.DNSName)))
		}
		for _, record := range set.ResourceRecords {
			parts = append(parts, fmt.Sprintf("%s %s", set.Type, dnsname.Address(aws.ToString(record.Value))))
		}
	}
	slices.Sort(parts)
	return strings.Join(parts, ", ")
}
