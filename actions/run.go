package actions

import (
	"encoding/json"
	"slices"
	"time"
)

// Kind says what began a run.
type Kind string

// The kinds of run.
const (
	Automatic  Kind = "automatic"
	Manual     Kind = "manual"
	Switchover Kind = "switchover"
)

// Outcome is how a run ended. It is empty while the run is open.
type Outcome string

// The outcomes.
const (
	Complete Outcome = "complete"
	// Incomplete means that a step failed.
	Incomplete Outcome = "incomplete"
	// Dropped means that the run was called off before anything irreversible.
	Dropped Outcome = "dropped"
)

// Status is how far a step has come.
type Status string

// The statuses.
const (
	Pending Status = "pending"
	// Running is the intent: the step may have changed something.
	Running Status = "running"
	Done    Status = "done"
	Failed  Status = "failed"
	// Skipped means that a person told the run to go on without the step.
	Skipped Status = "skipped"
)

// Run is the journal of one move from a site to the other.
type Run struct {
	ID   string `json:"id"`
	Kind Kind   `json:"kind"`
	From string `json:"from"`
	To   string `json:"to"`
	// By is who began or approved the run. It is empty if nobody did.
	By     string `json:"by,omitempty"`
	Reason string `json:"reason"`
	// Errand is nil unless the run is a failback or begins a drill.
	Errand *Errand `json:"errand,omitempty"`
	// Forced lists the holds that By overrode.
	Forced []string `json:"forced,omitempty"`

	// OutageAt is when the first failed round began, or zero if there was no outage.
	OutageAt  time.Time `json:"outage_at,omitzero"`
	StartedAt time.Time `json:"started_at"`
	EndedAt   time.Time `json:"ended_at,omitzero"`
	Evidence  Evidence  `json:"evidence"`

	// Drained is set once the runner has tried to drain the old site ahead of a Fence step.
	Drained Status `json:"drained,omitempty"`
	// Committed is true once something irreversible is known to have happened.
	Committed bool    `json:"committed"`
	Outcome   Outcome `json:"outcome,omitempty"`
	// Followed is true once the monitor has by itself gone on from a promotion that came after its step had failed.
	Followed bool `json:"followed,omitempty"`
	// Why says why the run was dropped.
	Why   string       `json:"why,omitempty"`
	Steps []StepRecord `json:"steps"`
	// Counted is added once the old primary's guard has looked for lost writes, which may be days later.
	Counted *Count `json:"counted,omitempty"`
	// Kept is Move.Kept, by step. Its maps never change.
	Kept map[string]map[string]json.RawMessage `json:"kept,omitempty"`
}

// Evidence is what a round found that the steps need to know.
type Evidence struct {
	At time.Time `json:"at"`
	// Fence is true if the old primary answered and can be fenced. Otherwise no step waits on it.
	Fence bool `json:"fence"`
	// Unfenced permits promotion while an unfenced old primary may be alive.
	Unfenced bool `json:"unfenced,omitempty"`
	// Lossy permits going on although the new site is known to lack writes. Nothing waits for it to catch up.
	Lossy bool `json:"lossy,omitempty"`
	// Leaky is true if the old primary answered, and a fence would not stop all of its commits.
	Leaky bool `json:"leaky,omitempty"`
	// Unseen is true if the new site's database did not answer, so that nothing is known of what it lacks.
	Unseen bool `json:"unseen,omitempty"`
	// Guarded is true if the old site's guard is known to stop its database without a lease, and the new site's answered.
	Guarded bool `json:"guarded,omitempty"`
	// Tolerated is the span of writes that may be lost without a person's word.
	Tolerated time.Duration `json:"tolerated_ns,omitempty"`
	// Loss is the estimated span of lost writes, or nil if there is no estimate.
	Loss *time.Duration `json:"loss_ns,omitempty"`
}

// answered reports whether there is an old primary to fence, however well.
func (e Evidence) answered() bool { return e.Fence || e.Leaky }

// Order is what was known when a promotion was asked for.
type Order struct {
	At time.Time `json:"at"`
	// Holder identifies what holds the request, so that the step can tell when that is gone.
	Holder string `json:"holder,omitempty"`
	// Drained is true if the old primary was fenced, and the standby had all of its writes.
	Drained bool `json:"drained,omitempty"`
}

// StepRecord is one step's entry in the journal.
type StepRecord struct {
	Name string `json:"name"`
	Role Role   `json:"role"`
	Halt bool   `json:"halt"`
	// Aside and Of are as in Stage.
	Aside Aside  `json:"aside,omitempty"`
	Of    string `json:"of,omitempty"`
	// Digest identifies the step's settings when the run began.
	Digest    string    `json:"digest"`
	Status    Status    `json:"status"`
	StartedAt time.Time `json:"started_at,omitzero"`
	EndedAt   time.Time `json:"ended_at,omitzero"`
	// Attempted is true once Apply may have been called, and Crossed once it may have
	// made an irreversible change. Reopening a run keeps both.
	Attempted bool   `json:"attempted,omitempty"`
	Crossed   bool   `json:"crossed,omitempty"`
	Order     *Order `json:"order,omitempty"`
	// Fencing is true from when the step may have fenced the old primary until that is undone.
	Fencing  bool            `json:"fencing,omitempty"`
	Notes    []Note          `json:"notes,omitempty"`
	Memo     string          `json:"memo,omitempty"`
	Baseline json.RawMessage `json:"baseline,omitempty"`
	// Result is what Verify found, or the last error.
	Result string `json:"result,omitempty"`
}

// Note is something that a step did or saw. A warning is also paged.
type Note struct {
	Text    string `json:"text"`
	Warning bool   `json:"warning,omitempty"`
	// Lossy is true if the text tells of writes that may be lost beyond the estimate.
	Lossy bool `json:"lossy,omitempty"`
}

// Clone returns a copy that shares nothing which the runner changes.
func (r Run) Clone() Run {
	r.Steps = slices.Clone(r.Steps)
	for i := range r.Steps {
		r.Steps[i].Notes = slices.Clone(r.Steps[i].Notes)
	}
	return r
}

// Fenced reports whether the run has Fence steps, and all are done.
func (r Run) Fenced() bool {
	return r.has(func(s StepRecord) bool { return s.Role == Fence }) && !r.has(func(s StepRecord) bool { return s.Role == Fence && s.Status != Done })
}

// Asked reports whether a promotion may have been asked for. From then on nothing is undone.
func (r Run) Asked() bool {
	return r.has(func(s StepRecord) bool { return s.Role == Promote && s.Crossed })
}

func (r Run) has(match func(StepRecord) bool) bool { return slices.ContainsFunc(r.Steps, match) }

func (s StepRecord) left() bool { return s.Status != Done && s.Status != Skipped }

// Moved reports whether To has become the active site: every promotion is done or, in a
// plan without one, traffic has been or may have been routed, or the run is complete.
func (r Run) Moved() bool {
	if r.Committed && r.arrived() {
		return true
	}
	if r.has(func(s StepRecord) bool { return s.Role == Promote }) {
		return !r.has(func(s StepRecord) bool { return s.Role == Promote && s.left() })
	}
	return r.Outcome == Complete || (r.Committed && r.has(func(s StepRecord) bool { return s.Role == Route && (s.Crossed || !s.left()) }))
}

// Recovery returns the time from the start of the outage, or of a planned move, to the end
// of the last proof or, without one, of the last change. It reports false until then.
func (r Run) Recovery() (time.Duration, bool) {
	start, end := r.OutageAt, r.MoveBegan()
	if start.IsZero() {
		start = end
	}
	proves := r.has(func(s StepRecord) bool { return s.Role == Prove && s.Status != Skipped })
	for _, step := range r.Steps {
		if counts := step.Role == Prove || (!proves && step.Role.Changes()); !counts || step.Status == Skipped || step.Aside != "" {
			continue
		}
		if step.Status != Done {
			return 0, false
		}
		if step.EndedAt.After(end) {
			end = step.EndedAt
		}
	}
	return end.Sub(start), true
}

// Begin gives the run the steps of plan.
func (r *Run) Begin(plan []Stage) {
	for _, stage := range plan {
		r.Steps = append(r.Steps, stage.record())
	}
}

// Reopen makes what is left of an ended run pending again, as plan now defines it.
// The reports after the first such step run again too.
func (r *Run) Reopen(plan []Stage) {
	r.Outcome, r.EndedAt = "", time.Time{}
	if !r.Fenced() {
		r.Drained = ""
	}
	again := false
	for i := range r.Steps {
		step := &r.Steps[i]
		again = again || step.left()
		if !step.left() && (!again || step.Role != Report) {
			continue
		}
		step.Status, step.EndedAt, step.Memo = Pending, time.Time{}, ""
		if stage, ok := find(plan, step.Name); ok && stage.Step.Traits().Role == step.Role {
			step.Digest, step.Halt = stage.Digest, stage.Halt
		}
	}
}

// Stage is a step with its place in a plan.
type Stage struct {
	// Name is unique in the plan.
	Name    string
	Step    Step
	Timeout time.Duration
	// Halt ends the run if the step fails.
	Halt bool
	// Digest changes when the step's settings do, secrets apart.
	Digest string
	// Aside is empty for a step of the move itself. Otherwise Of names the one that it serves, whose Baseline and Kept it shares.
	Aside Aside
	Of    string
}

func (s Stage) record() StepRecord {
	return StepRecord{Name: s.Name, Role: s.Step.Traits().Role, Halt: s.Halt, Aside: s.Aside, Of: s.Of, Digest: s.Digest, Status: Pending}
}

func find(plan []Stage, name string) (Stage, bool) {
	i := slices.IndexFunc(plan, func(s Stage) bool { return s.Name == name })
	if i < 0 {
		return Stage{}, false
	}
	return plan[i], true
}
