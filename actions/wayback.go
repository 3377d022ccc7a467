package actions

import (
	"encoding/json"
	"maps"
	"slices"
	"time"
)

// Rejoiner is a Promote step that can make a site's database a replica of the other's. A failback
// runs the step that Rejoin returns for the old primary before its switchover, and for the other site after it.
//
// In that step's Move, From is the site that takes writes, and To the one that is to follow. Its Apply only asks, and
// its Verify fails until To follows and has caught up. Where a person must do the work, Apply fails for good and says how.
type Rejoiner interface {
	Rejoin() Step
}

// ByHand is the Cause of such a step's finding that a person must do the work.
const ByHand = "by-hand"

// Restorer is a Step that leaves something changed which a move in the other direction does not change back. A failback
// ends with the step that Restore returns, once both sites are in their old roles and From has no traffic.
//
// That step's Move is the failback's own, so From is the standby. It puts back what Move.Kept holds, and nothing
// else. With nothing kept it does nothing. Kept is emptied when it is done.
type Restorer interface {
	Restore() Step
}

// Errand makes a Switchover a failback, or the first half of a drill. It never changes; a run is given another.
type Errand struct {
	// Back is true for a failback. One that ends a drill has the ID of that's first run in Drill.
	Back  bool   `json:"back,omitempty"`
	Drill string `json:"drill,omitempty"`
	// Home is when an earlier run brought production back, if one has. The failback then moves nothing.
	Home time.Time `json:"home,omitzero"`

	// Stay is how long after a drill's first run its failback follows. Reset is true if a reset follows a failback.
	Stay  time.Duration `json:"stay_ns,omitempty"`
	Reset bool          `json:"reset,omitempty"`
	// Ended says why that will not follow after all.
	Ended string `json:"ended,omitempty"`
}

// Aside says where a step that an Errand adds to the plan stands. Production is at rest during it.
type Aside string

// The places.
const (
	Before Aside = "before"
	After  Aside = "after"
)

// Count is what a guard has found of the writes that only the old primary had.
type Count struct {
	Transactions int64     `json:"transactions"`
	First        time.Time `json:"first,omitzero"`
	Last         time.Time `json:"last,omitzero"`
	Rows         int64     `json:"rows"`
	Deletes      int64     `json:"deletes"`
	// Folder has the rows, on the old primary's host. Incomplete is true if it lacks some changes.
	Folder     string `json:"folder,omitempty"`
	Incomplete bool   `json:"incomplete,omitempty"`
}

// Failback reports whether the run is one.
func (r Run) Failback() bool { return r.Errand != nil && r.Errand.Back }

// arrived reports whether an Errand's move is over, or was not needed.
func (r Run) arrived() bool {
	return r.Errand != nil && (!r.Errand.Home.IsZero() || !r.has(func(s StepRecord) bool { return s.Aside != After && s.Role != Report && s.left() }))
}

// Aside returns the place of the next step that is no report, if an Errand has added it.
func (r Run) Aside() Aside {
	i := slices.IndexFunc(r.Steps, func(s StepRecord) bool { return s.Role != Report && (s.Status == Pending || s.Status == Running) })
	if i < 0 {
		return ""
	}
	return r.Steps[i].Aside
}

// MoveBegan is when the run began or, if it has steps Before its move, when the last of those ended.
func (r Run) MoveBegan() time.Time {
	began := r.StartedAt
	for _, step := range r.Steps {
		if step.Aside == Before && step.EndedAt.After(began) {
			began = step.EndedAt
		}
	}
	return began
}

func (r *Run) keep(step string, found map[string]json.RawMessage) {
	all := map[string]map[string]json.RawMessage{}
	maps.Copy(all, r.Kept)
	if all[step], r.Kept = found, all; len(found) == 0 {
		delete(all, step)
	}
}
