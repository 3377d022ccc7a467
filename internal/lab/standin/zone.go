package standin

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// Record is a DNS record at Cloudflare.
type Record struct {
	ID      string   `json:"id"`
	Type    string   `json:"type"`
	Name    string   `json:"name"`
	Content string   `json:"content"`
	TTL     int      `json:"ttl"`
	Proxied bool     `json:"proxied"`
	Comment string   `json:"comment,omitempty"`
	Tags    []string `json:"tags"`
	// PrivateRouting lets a proxied record have a private address.
	PrivateRouting bool `json:"private_routing,omitempty"`
	Meta           Meta `json:"meta"`
}

// Meta is what Cloudflare says of a record.
type Meta struct {
	ReadOnly   bool     `json:"read_only,omitempty"`
	Worker     string   `json:"origin_worker_id,omitempty"`
	ShadowedBy []string `json:"shadowed_by,omitempty"`
}

// zone keeps Cloudflare's rules about records.
type zone struct {
	records []Record
	serial  int
	// leastTTL is the floor of the zone's plan.
	leastTTL int
}

var errMalformed = &apiError{1004, "DNS validation error"}

func (z *zone) named(name string) []Record {
	return slices.DeleteFunc(slices.Clone(z.records), func(r Record) bool { return name != "" && r.Name != name })
}

// delegations returns the IDs of the NS records, below the apex, that shadow r.
func (z *zone) delegations(r Record, apex string) (ids []string) {
	for _, ns := range z.records {
		if ns.Type == "NS" && ns.Name != apex && (strings.HasSuffix(r.Name, "."+ns.Name) || (r.Name == ns.Name && r.Type != "NS")) {
			ids = append(ids, ns.ID)
		}
	}
	return ids
}

func (z *zone) add(r Record) *apiError {
	r.Name, r.TTL = strings.ToLower(r.Name), max(r.TTL, 1)
	ip, err := netip.ParseAddr(r.Content)
	switch {
	case r.Name == "" || r.Content == "" || (r.Type == "A" && !ip.Is4()) || (r.Type == "AAAA" && !ip.Is6()) || (r.Type == "CNAME" && err == nil):
		return errMalformed
	// Whether Cloudflare coerces or refuses a TTL on a proxied record is not documented, so a client must not send one.
	case r.TTL != 1 && (r.Proxied || r.TTL < z.leastTTL || r.TTL > 86400):
		return &apiError{9021, "Invalid TTL"}
	case r.Proxied && (ip.IsLoopback() || (ip.IsPrivate() && !r.PrivateRouting)):
		return &apiError{9003, "Target " + r.Content + " is not allowed for a proxied record."}
	}
	if refusal := z.clash(r); refusal != nil {
		return refusal
	}
	if r.ID == "" {
		z.serial++
		r.ID = fmt.Sprintf("%032x", z.serial)
	}
	z.records = append(z.records, r)
	return nil
}

// clash refuses a record that cannot stand beside those of its name.
func (z *zone) clash(r Record) *apiError {
	address := func(r Record) bool { return r.Type == "A" || r.Type == "AAAA" || r.Type == "CNAME" }
	for _, other := range z.named(r.Name) {
		if other.Type == r.Type && other.Content == r.Content {
			return &apiError{81058, "An identical record already exists."}
		}
		if address(r) && other.Meta.Worker != "" {
			return &apiError{81062, "A DNS record managed by Workers already exists on that host."}
		}
		if address(r) && address(other) && (r.Type == "CNAME" || other.Type == "CNAME") {
			return &apiError{81053, "An A, AAAA, or CNAME record with that host already exists."}
		}
	}
	return nil
}

// take removes and returns the record that an item of a batch names.
func (z *zone) take(item json.RawMessage) (Record, *apiError) {
	var named Record
	if json.Unmarshal(item, &named) != nil {
		return named, errMalformed
	}
	i := slices.IndexFunc(z.records, func(r Record) bool { return r.ID == named.ID })
	if i < 0 {
		return named, &apiError{81044, "Record does not exist."}
	}
	old := z.records[i]
	if old.Meta.ReadOnly {
		return old, &apiError{1043, "Unable to edit this record because this has been configured as read only."}
	}
	if named.Type != "" && named.Type != old.Type {
		return old, &apiError{1004, "A record's type cannot be changed."}
	}
	z.records = slices.Delete(z.records, i, i+1)
	return old, nil
}

func (z *zone) delete(item json.RawMessage) *apiError {
	_, refusal := z.take(item)
	return refusal
}

// patch keeps what the item leaves out.
func (z *zone) patch(item json.RawMessage) *apiError {
	r, refusal := z.take(item)
	if refusal != nil {
		return refusal
	}
	tags := r.Tags
	r.Tags = nil
	if _ = json.Unmarshal(item, &r); r.Tags == nil {
		r.Tags = tags
	}
	return z.add(r)
}

// put resets what the item leaves out.
func (z *zone) put(item json.RawMessage) *apiError {
	if refusal := z.delete(item); refusal != nil {
		return refusal
	}
	return z.post(item)
}

func (z *zone) post(item json.RawMessage) *apiError {
	var r Record
	if json.Unmarshal(item, &r) != nil {
		return errMalformed
	}
	return z.add(r)
}
