package decide

import "time"

// Reason is why the monitor is or is not acting.
type Reason string

// Reasons while the rule is not met.
const (
	Healthy        Reason = "healthy"
	Counting       Reason = "counting"
	Uncorroborated Reason = "uncorroborated"
	ProbeUnknown   Reason = "probe_unknown"
	Stalled        Reason = "stalled"
)

// Holds, in the order in which they are reported.
const (
	Latched          Reason = "latched"
	Paused           Reason = "paused"
	NeverSeenHealthy Reason = "never_seen_healthy"
	Blind            Reason = "blind"
	StandbyNotReady  Reason = "standby_not_ready"
	StillStreaming   Reason = "still_streaming"
	DataLoss         Reason = "data_loss"
	NoQuorum         Reason = "no_quorum"
)

// Holds lists every hold.
var Holds = []Reason{Latched, Paused, NeverSeenHealthy, Blind, StandbyNotReady, StillStreaming, DataLoss, NoQuorum}

// WouldDiscard holds a person's order, even a forced one. Wherever it applies, another hold stops the rule.
const WouldDiscard Reason = "would_discard"

// Reasons once the rule is met and no hold stands, one for each mode.
const (
	Confirmed        Reason = "confirmed"
	AwaitingApproval Reason = "awaiting_approval"
	ObserveOnly      Reason = "observe_only"
)

// Faults, which are paged before they matter. Uncorroborated, ProbeUnknown and Stalled are faults too.
const (
	Flapping            Reason = "flapping"
	WitnessUnknown      Reason = "witness_unknown"
	ProbeDown           Reason = "probe_down"
	StandbyUnusable     Reason = "standby_unusable"
	StandbyUnknown      Reason = "standby_unknown"
	PrimaryUnreadable   Reason = "primary_unreadable"
	ReplicationBroken   Reason = "replication_broken"
	ReplicationLagging  Reason = "replication_lagging"
	CertificateExpiring Reason = "certificate_expiring"
	NothingOutside      Reason = "nothing_outside"
	TwoWritable         Reason = "two_writable"
	CannotWrite         Reason = "cannot_write"
	GuardDown           Reason = "guard_down"
	GrantorLost         Reason = "grantor_lost"
	NoLease             Reason = "no_lease"
)

// Finding is a hold or a fault, with its evidence and what a person can do about it.
type Finding struct {
	Reason   Reason
	Evidence string
	Cure     string
	// Urgent is true when production may be down or diverging now, or the monitor cannot tell.
	Urgent bool
}

// Verdict is the rule's account of one round.
type Verdict struct {
	// Reason is Confirmed when, and only when, an automatic failover is due.
	Reason Reason
	// Sentence says the same to a person.
	Sentence string
	// Evidence words the failed probes, once they meet the rule.
	Evidence string
	// Failures is the number of consecutive counted rounds with the trigger probe
	// down, and Since is when the first of them began.
	Failures int
	Since    time.Time

	// Holds is what would hold a failover now, whether or not one is due.
	Holds []Finding
	// Faults is what is wrong in this round, however briefly.
	Faults []Finding
	// Loss is the span of writes that the standby lacks. It is nil when we cannot tell.
	Loss *time.Duration
	// Discards says which of the active site's writes a move would knowingly leave behind, or is empty.
	Discards string
	// Unsettled is true while the primary gives no sign of life, and has not yet been silent for long enough.
	Unsettled bool
	// Guarded is true if the primary's guard can be relied on, and Lapsed if that has stopped it for want of a lease.
	Guarded, Lapsed bool

	// Raise is what a person should have been paged about by now, and Clear is what
	// is known to be over. A reason in neither is undecided, and its page stays as it is.
	Raise []Finding
	Clear []Reason
}
