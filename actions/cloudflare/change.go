package cloudflare

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"failover-monitor/internal/dnsname"
)

// change takes one name's address records to the wanted addresses.
type change struct {
	name             string
	existing, wanted []record
	// others is its records of other types.
	others []record
	edits
}

// diff keeps the records that are right, patches those of the right type, and
// replaces the rest: Cloudflare no longer changes a record's type in place.
// A name with no record gets none, because we cannot know whether to proxy it.
func diff(name string, records []record, addresses []string, ttl int) change {
	c := change{name: name}
	for _, r := range records {
		if r.Type == "A" || r.Type == "AAAA" || r.Type == "CNAME" {
			c.existing = append(c.existing, r)
		} else {
			c.others = append(c.others, r)
		}
	}
	existing := c.existing
	if len(existing) == 0 {
		return c
	}
	spare := slices.Clone(existing)
	take := func(match func(record) bool) (record, bool) {
		i := slices.IndexFunc(spare, match)
		if i < 0 {
			return record{}, false
		}
		found := spare[i]
		spare = slices.Delete(spare, i, i+1)
		return found, true
	}
	var missing []record
	for _, address := range addresses {
		want := record{Type: dnsname.TypeOf(address), Content: address}
		c.wanted = append(c.wanted, want)
		if _, ok := take(want.same); !ok {
			missing = append(missing, want)
		}
	}
	var added []record
	for _, want := range missing {
		if old, ok := take(func(r record) bool { return r.Type == want.Type }); ok {
			c.Patches = append(c.Patches, record{ID: old.ID, Content: want.Content, TTL: old.ttlToSend(ttl)})
		} else {
			added = append(added, want)
		}
	}
	// A new record takes over from one that goes or, failing that, from a sibling.
	models := slices.Concat(spare, existing)
	for i, want := range added {
		model := models[min(i, len(spare))]
		want.Name, want.Proxied, want.Comment, want.Tags = name, model.Proxied, model.Comment, model.Tags
		want.TTL = model.ttlToSend(ttl)
		c.Posts = append(c.Posts, want)
	}
	for _, old := range spare {
		c.Deletes = append(c.Deletes, record{ID: old.ID})
	}
	return c
}

func (c change) String() string {
	return fmt.Sprintf("%s: %s -> %s", c.name, describe(c.existing), describe(c.wanted))
}

func (c change) longestTTL() int {
	longest := 0
	for _, r := range c.existing {
		longest = max(longest, r.ttlToSend(r.TTL))
	}
	return longest
}

// proxied reports whether Cloudflare proxies the name, which it does if any of its records says so.
func (c change) proxied() bool {
	return slices.ContainsFunc(c.existing, func(r record) bool { return r.Proxied })
}

// batches packs changes into as few batches as the limit allows, and never splits a name.
func batches(changes []change, limit int) (all [][]change) {
	size := 0
	for _, c := range changes {
		if size += c.size(); len(all) == 0 || size > limit {
			all, size = append(all, nil), c.size()
		}
		all[len(all)-1] = append(all[len(all)-1], c)
	}
	return all
}

func merge(changes []change) (all edits) {
	for _, c := range changes {
		all.Deletes = append(all.Deletes, c.Deletes...)
		all.Patches = append(all.Patches, c.Patches...)
		all.Posts = append(all.Posts, c.Posts...)
	}
	return all
}

// leastTTL is the floor of every plan but Enterprise.
const leastTTL = 60

// cached returns how long resolvers may keep a record that was given this TTL. A lower one than the floor may have been raised to it.
func cached(ttl int) time.Duration {
	if ttl == 1 { // Automatic.
		return 5 * time.Minute
	}
	return time.Duration(max(ttl, leastTTL)) * time.Second
}

// lowTTL reports whether r is below that floor. A TTL of 1 is "automatic".
func (r record) lowTTL() bool { return r.TTL > 1 && r.TTL < leastTTL }

func (e edits) hasLowTTL() bool {
	return slices.ContainsFunc(slices.Concat(e.Patches, e.Posts), record.lowTTL)
}

func (e edits) raiseTTL() {
	for _, records := range [][]record{e.Patches, e.Posts} {
		for i := range records {
			if records[i].lowTTL() {
				records[i].TTL = leastTTL
			}
		}
	}
}

// same reports whether other already says what r wants, however it is spelled.
func (r record) same(other record) bool {
	return r.Type == other.Type && r.Content == dnsname.Address(other.Content)
}

// ttlToSend leaves the TTL out for a proxied record, where Cloudflare chooses it.
func (r record) ttlToSend(ttl int) int {
	if r.Proxied {
		return 0
	}
	return ttl
}

func contents(records []record) []string {
	all := make([]string, len(records))
	for i, r := range records {
		all[i] = r.Content
	}
	return all
}

func describe(records []record) string {
	parts := make([]string, len(records))
	for i, r := range records {
		parts[i] = r.Type + " " + r.Content
	}
	return strings.Join(parts, ", ")
}
