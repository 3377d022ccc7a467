package cloudflare

import (
	"fmt"
	"slices"
	"strings"

	"failover-monitor/internal/dnsname"
)

// change takes one name's address records to the wanted addresses.
type change struct {
	name             string
	existing, wanted []record
	batch
}

// diff keeps the records that are right, patches those of the right type, and
// replaces the rest: Cloudflare no longer changes a record's type in place.
// A name with no record gets none, because we cannot know whether to proxy it.
func diff(name string, existing []record, addresses []string, ttl int) change {
	c := change{name: name, existing: existing}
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

// batches packs changes into as few batches as the limit allows, and never splits a name.
func batches(changes []change, limit int) []batch {
	var all []batch
	for _, c := range changes {
		if len(all) == 0 || all[len(all)-1].size()+c.size() > limit {
			all = append(all, batch{})
		}
		last := &all[len(all)-1]
		last.Deletes = append(last.Deletes, c.Deletes...)
		last.Patches = append(last.Patches, c.Patches...)
		last.Posts = append(last.Posts, c.Posts...)
	}
	return all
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

func describe(records []record) string {
	parts := make([]string, len(records))
	for i, r := range records {
		parts[i] = r.Type + " " + r.Content
	}
	return strings.Join(parts, ", ")
}
