package cluster

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Report is what a member tells the others.
type Report struct {
	// Plan is a digest of everything that members must agree on.
	Plan string `json:"plan"`
	Vote Vote   `json:"vote"`
	// Offer is a latch that the member has on its own disk and the cluster lacks.
	Offer *Offer `json:"offer,omitempty"`
}

// Vote is a member's verdict on its last round.
type Vote struct {
	// Site is the active site that the round was about, and Reason the member's own verdict.
	Site   string `json:"site"`
	Reason string `json:"reason"`
	// Down is true if the member's probes meet the rule, and Ready if it sees no hold either.
	Down  bool `json:"down"`
	Ready bool `json:"ready"`
	// Writable is true if the member found the active database taking writes.
	Writable bool `json:"writable"`
	// Mute is true while none of the member's channels takes messages.
	Mute bool `json:"mute"`
	// At is when the round ended, by the member's clock, and Life how long it may be believed.
	At   time.Time     `json:"at"`
	Life time.Duration `json:"life_ns"`
}

// record is a member's key.
type record struct {
	Format  int    `json:"format"`
	Version string `json:"version"`
	Report
	// Age is how old the vote was when it was written. With it, no two clocks are ever compared.
	Age time.Duration `json:"age_ns"`
	// Steady is true if the vote stands for as long as the key does. The member keeps it so: it rewrites the key when
	// its verdict changes, and when its rounds stop. etcd keeps every write until someone compacts it, so a
	// member that finds nothing wrong writes nothing. A vote that the site is down is never steady.
	Steady bool `json:"steady,omitempty"`
}

// steadyLife is a steady vote's Life, for members that know nothing of Steady.
const steadyLife = 100 * 365 * 24 * time.Hour

// heard is a record, and the earliest that it can have been written, by our clock.
type heard struct {
	record
	revision, lease int64
	at              time.Time
	present         bool
}

// roster is what we know of the members, and what we have to tell them. Node.mu guards it.
type roster struct {
	heard     map[string]heard
	own       Report
	published []byte
}

// update takes a snapshot. Whatever is new in it was written after the previous one began.
func (r *roster) update(entries map[string]Entry, previous time.Time) {
	for name, h := range r.heard {
		_, h.present = entries[memberPrefix+name]
		r.heard[name] = h
	}
	for key, entry := range entries {
		name, ok := strings.CutPrefix(key, memberPrefix)
		if old := r.heard[name]; ok && (old.revision != entry.Revision || old.lease != entry.Lease) {
			h := heard{revision: entry.Revision, lease: entry.Lease, at: previous, present: true}
			_ = json.Unmarshal(entry.Value, &h.record) // A record that we cannot read has another format.
			r.heard[name] = h
		}
	}
}

// Publish sets this member's report. It reaches etcd in the background.
func (n *Node) Publish(report Report) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !reflect.DeepEqual(report, n.roster.own) {
		n.roster.own = report
		n.wake()
	}
}

// publish writes our record, unless another process holds the name.
func (n *Node) publish(ctx context.Context) {
	n.mu.Lock()
	key, report, lease := memberPrefix+n.Member, n.roster.own, n.lease
	current, taken := n.entries[key]
	age, gist := time.Since(report.Vote.At), report
	steady := !report.Vote.Down && age <= report.Vote.Life
	if steady {
		gist.Vote.At, report.Vote.Life = time.Time{}, steadyLife
	}
	data, _ := json.Marshal(gist)
	unchanged := taken && (current.Lease != lease || bytes.Equal(data, n.roster.published))
	n.mu.Unlock()
	if unchanged || n.Part != Daemon {
		return
	}
	value, _ := json.Marshal(record{Format, n.Version, report, age, steady})
	if ok, _ := n.put(ctx, map[string]int64{key: current.Revision}, Write{key, value, lease}); ok {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.roster.published = data
		n.wake()
	}
}

// Member is one monitor as this one knows it.
type Member struct {
	Name   string `json:"name"`
	Voter  bool   `json:"voter"`
	Leader bool   `json:"leader"`
	// Self is true for this very process.
	Self bool `json:"self"`
	// Present is true while its lease lives, and Fresh while its vote may also be believed.
	Present bool   `json:"present"`
	Fresh   bool   `json:"fresh"`
	Version string `json:"version,omitempty"`
	// Differs is "plan" or "format" if that is not the same as this member's.
	Differs string `json:"differs,omitempty"`
	Vote    Vote   `json:"vote,omitzero"`
	Offer   *Offer `json:"-"`

	kind  string // equal for members that may count each other
	lease int64
}

// Counts reports whether the member's vote may be counted by this one.
func (m Member) Counts() bool { return m.Voter && m.Fresh && m.Differs == "" }

// View is the cluster as this member last saw it.
type View struct {
	// Error says why etcd cannot be used. Nobody is then known to be present or to lead.
	Error   string   `json:"error,omitempty"`
	Leader  string   `json:"leader"`
	Needed  int      `json:"needed"`
	Members []Member `json:"members"`
}

// View returns the voters and every other member that is present.
func (n *Node) View() View {
	n.mu.Lock()
	defer n.mu.Unlock()
	view := View{Needed: len(n.Voters)/2 + 1, Leader: string(n.entries[leaderKey].Value)}
	if n.err != nil {
		view.Error, view.Leader = n.err.Error(), ""
	}
	names := slices.Concat(n.Voters, slices.Collect(maps.Keys(n.roster.heard)))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		h := n.roster.heard[name]
		m := Member{
			Name: name, Voter: slices.Contains(n.Voters, name), Leader: name == view.Leader, Self: h.present && h.lease == n.lease,
			Present: h.present && n.err == nil, Version: h.Version, Vote: h.Vote, Offer: h.Offer, kind: strconv.Itoa(h.Format) + h.Plan, lease: h.lease,
		}
		m.Fresh = m.Present && !h.at.IsZero() && time.Since(h.at) <= h.Vote.Life && h.Age <= h.Vote.Life-time.Since(h.at)
		if m.Present && h.Steady {
			m.Fresh, m.Vote.At = true, n.lastSync
		}
		switch {
		case !m.Present:
		case h.Format != Format:
			m.Differs = "format"
		case h.Plan != cmp.Or(n.roster.own.Plan, h.Plan):
			m.Differs = "plan"
		}
		if m.Voter || m.Present {
			view.Members = append(view.Members, m)
		}
	}
	return view
}

// Member returns a member, and whether it is present.
func (v View) Member(name string) (Member, bool) {
	for _, m := range v.Members {
		if m.Name == name {
			return m, m.Present
		}
	}
	return Member{}, false
}

// Majority names a voter whose plan and format most voters share, if those are not this member's.
func (v View) Majority() string {
	sharing := map[string]int{}
	for _, m := range v.Members {
		if m.Voter && m.Differs != "" {
			if sharing[m.kind]++; sharing[m.kind] >= v.Needed {
				return m.Name
			}
		}
	}
	return ""
}
