package standin

import (
	"cmp"
	"encoding/xml"
	"net/http"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
)

// syncTime is how long a change is pending.
const syncTime = 200 * time.Millisecond

// RecordSet is a record set at Route 53. Its name ends in a dot.
type RecordSet struct {
	Name, Type    string
	SetIdentifier string  `xml:",omitempty"`
	TTL           int     `xml:",omitempty"`
	Records       []Value `xml:"ResourceRecords>ResourceRecord"`
	Alias         *Alias  `xml:"AliasTarget"`
	TrafficPolicy string  `xml:"TrafficPolicyInstanceId,omitempty"`
	Protected     bool    `xml:"-"`
}

// Value is one record of a set.
type Value struct{ Value string }

// Alias is the target of an alias record.
type Alias struct {
	ZoneID               string `xml:"HostedZoneId"`
	DNSName              string
	EvaluateTargetHealth bool
}

type hostedZone struct {
	id, apex string
	sets     []RecordSet
	changes  []time.Time
}

// PutZone creates or replaces the account's hosted zone.
func (a *AWS) PutZone(id, apex string, sets ...RecordSet) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.hosted = hostedZone{id: id, apex: apex, sets: sets}
}

// RecordSets returns the zone in the order of a listing, and whether every change has reached the name servers.
func (a *AWS) RecordSets() (sets []RecordSet, synced bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return from(a.hosted.sets, "", ""), !slices.ContainsFunc(a.hosted.changes, pending)
}

func pending(at time.Time) bool { return time.Since(at) < syncTime }

// stored spells a name as Route 53 returns it.
func stored(name string) string {
	return strings.Replace(strings.ToLower(strings.TrimSuffix(name, ".")), "*", `\052`, 1) + "."
}

// sortKey has the labels in reverse, which is the order of a listing.
func sortKey(name string) string {
	labels := strings.Split(strings.Replace(stored(name), `\052`, "*", 1), ".")
	slices.Reverse(labels)
	return strings.Join(labels, ".") + "."
}

func from(sets []RecordSet, name, kind string) []RecordSet {
	order := func(a, b RecordSet) int {
		return cmp.Or(cmp.Compare(sortKey(a.Name), sortKey(b.Name)), cmp.Compare(a.Type, b.Type))
	}
	sets = slices.DeleteFunc(slices.Clone(sets), func(set RecordSet) bool { return order(set, RecordSet{Name: name, Type: kind}) < 0 })
	slices.SortFunc(sets, order)
	return sets
}

func (a *AWS) inZone(next func(awsCall)) func(awsCall) {
	return func(c awsCall) {
		if c.PathValue("zone") != a.hosted.id {
			c.fail(http.StatusNotFound, "NoSuchHostedZone")
			return
		}
		next(c)
	}
}

func (a *AWS) listSets(c awsCall) {
	apex := []RecordSet{{Name: a.hosted.apex, Type: "NS"}, {Name: a.hosted.apex, Type: "SOA"}}
	sets := from(append(apex, a.hosted.sets...), c.FormValue("name"), c.FormValue("type"))
	size, _ := strconv.Atoi(c.FormValue("maxitems"))
	size = min(cmp.Or(size, 300), 300)
	var next RecordSet
	if len(sets) > size {
		next = sets[size]
	}
	writeXML(c, "ListResourceRecordSetsResponse", struct {
		Sets        []RecordSet `xml:"ResourceRecordSets>ResourceRecordSet"`
		IsTruncated bool
		MaxItems    int
		NextName    string `xml:"NextRecordName,omitempty"`
		NextType    string `xml:"NextRecordType,omitempty"`
	}{sets[:min(size, len(sets))], len(sets) > size, size, next.Name, next.Type})
}

func (a *AWS) listProtections(c awsCall) {
	type protection struct{ RecordName, RecordType string }
	var reply struct {
		Protections []protection `xml:"ResourceRecordSetProtections>ResourceRecordSetProtection"`
	}
	for _, set := range a.hosted.sets {
		if set.Protected {
			reply.Protections = append(reply.Protections, protection{set.Name, set.Type})
		}
	}
	writeXML(c, "ListResourceRecordSetProtectionsResponse", reply)
}

// changeSets is all or nothing.
func (a *AWS) changeSets(c awsCall) {
	var input struct {
		Changes []struct {
			Action string
			Set    RecordSet `xml:"ResourceRecordSet"`
		} `xml:"ChangeBatch>Changes>Change"`
	}
	valid := xml.NewDecoder(c.Body).Decode(&input) == nil && len(input.Changes) > 0
	sets := slices.Clone(a.hosted.sets)
	records, characters := 0, 0
	for _, change := range input.Changes {
		set := change.Set
		for range map[string]int{"CREATE": 1, "DELETE": 1, "UPSERT": 2}[change.Action] {
			records += max(1, len(set.Records))
			for _, record := range set.Records {
				characters += len(record.Value)
			}
		}
		set.Name = stored(set.Name)
		i := slices.IndexFunc(sets, func(old RecordSet) bool { return old.Name == set.Name && old.Type == set.Type })
		switch {
		case i >= 0 && (sets[i].Protected || sets[i].SetIdentifier != set.SetIdentifier || change.Action == "CREATE"),
			change.Action == "DELETE" && (i < 0 || !reflect.DeepEqual(sets[i], set)):
			valid = false
		case i >= 0:
			sets = slices.Delete(sets, i, i+1)
		}
		if change.Action != "DELETE" {
			valid, sets = valid && a.hosted.admits(sets, set), append(sets, set)
		}
	}
	if !valid || records > 1000 || characters > 32000 {
		c.WriteHeader(http.StatusBadRequest)
		writeXML(c, "InvalidChangeBatch", struct {
			Message string `xml:"Messages>Message"`
		}{"a record set is protected, in conflict or not as given"})
		return
	}
	a.hosted.sets, a.hosted.changes = sets, append(a.hosted.changes, time.Now())
	a.hosted.writeChange(c, "ChangeResourceRecordSetsResponse", len(a.hosted.changes)-1)
}

func (z *hostedZone) admits(sets []RecordSet, set RecordSet) bool {
	clash := slices.ContainsFunc(sets, func(other RecordSet) bool {
		return other.Name == set.Name && (other.Type == "CNAME" || set.Type == "CNAME")
	})
	return !clash && (set.Type != "CNAME" || set.Name != z.apex) && (set.Alias == nil) == (len(set.Records) > 0) && (set.Alias == nil || set.TTL == 0)
}

func (z *hostedZone) writeChange(c awsCall, root string, i int) {
	status := "INSYNC"
	if pending(z.changes[i]) {
		status = "PENDING"
	}
	writeXML(c, root, struct {
		ID     string `xml:"ChangeInfo>Id"`
		Status string `xml:"ChangeInfo>Status"`
	}{"/change/C" + strconv.Itoa(i), status})
}

func (a *AWS) getChange(c awsCall) {
	i, err := strconv.Atoi(strings.TrimPrefix(c.PathValue("id"), "C"))
	if err != nil || i < 0 || i >= len(a.hosted.changes) {
		c.fail(http.StatusNotFound, "NoSuchChange")
		return
	}
	a.hosted.writeChange(c, "GetChangeResponse", i)
}
