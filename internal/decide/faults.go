package decide

import (
	"fmt"
	"slices"
	"time"
)

const (
	flapEpisodes      = 3
	certificateNotice = 14 * 24 * time.Hour
)

func flapWindow(s Settings) time.Duration { return time.Duration(10*max(s.Failures, 3)) * s.Interval }

// scene is what a fault is judged from.
type scene struct {
	Round
	settings Settings
	state    State
	verdict  Verdict
}

// fault is one kind of trouble that is paged before it matters.
type fault struct {
	reason Reason
	// evidence returns "" when the fault is absent.
	evidence func(scene) string
	// cureOf, if set, gives the cure in place of the fixed one.
	cure   string
	cureOf func(scene) string
	// atOnce faults skip the wait of `failures` rounds. Urgent ones mean harm now.
	atOnce, urgent bool
	// byProduct faults come with any outage. They stay undecided while the trigger
	// probe is down, so that an outage pages once.
	byProduct bool
}

const cureUnknown = "Repair the certificate, or the monitor's resolver, limits or credentials, or let the monitor through the firewall."

var faults = []fault{
	{
		reason: TwoWritable, evidence: scene.twoWritable, atOnce: true, urgent: true,
		cure: `Stop writes at the site that is not active, now: failover-monitor fence --reason "...", or else pg_ctl stop on its server. ` +
			"Rows written there will have to be merged by hand.",
	},
	{reason: CannotWrite, evidence: scene.cannotWrite, urgent: true, cureOf: scene.cureWrites},
	{
		reason: Uncorroborated, evidence: scene.uncorroborated, atOnce: true, urgent: true,
		cure: "This looks like a fault in the application, which the standby would share. " + override,
	},
	{
		reason: NoLease, evidence: scene.noLease, urgent: true,
		cure: "On its host, failover-guard status says why. If the other site has taken over, do not start this one: see runbooks/guard.md.",
	},
	{reason: ProbeUnknown, evidence: scene.triggerUnknown, urgent: true, cure: cureUnknown + " Until then no failover can begin."},
	{reason: WitnessUnknown, evidence: scene.witnessUnknown, cure: cureUnknown + " Until then this second probe cannot confirm an outage."},
	{reason: Flapping, evidence: scene.flapping, atOnce: true, cure: "Find out why the site, or the path to it, keeps failing."},
	{
		reason: ProbeDown, evidence: scene.probeDown, byProduct: true,
		cure: "Repair the endpoint or the probe. While it is down it confirms any failure of the trigger probe, so one fault could start a failover. If it has never been up, it confirms none.",
	},
	{reason: StandbyUnusable, evidence: scene.standbyUnusable, byProduct: true, cure: "Repair the standby's database. Until then a failover would be held."},
	{
		reason: StandbyUnknown, evidence: scene.standbyUnknown, byProduct: true,
		cure: cureUnknown + " Until then a failover would lead to a site that clients refuse, or that the monitor cannot watch.",
	},
	{
		reason: PrimaryUnreadable, evidence: scene.primaryUnreadable, byProduct: true,
		cure: "Check the path to the primary, the monitor's password and grants, or the setting that is named. Until then a failover may be held.",
	},
	{reason: ReplicationBroken, evidence: scene.replicationBroken, byProduct: true, cure: "Read the standby's PostgreSQL log, and restore streaming."},
	{
		reason: ReplicationLagging, evidence: scene.replicationLagging, byProduct: true,
		cure: "Look at the link between the sites and the standby's disk. Beyond max_data_loss a failover is held.",
	},
	{
		reason: GuardDown, evidence: scene.guardDown, byProduct: true,
		cure: "On its host, see failover-guard status, and start or repair it. Until then nothing stops that database from taking writes if it is cut off, and a failover may be held.",
	},
	{
		reason: GrantorLost, evidence: scene.grantorLost, byProduct: true,
		cure: "Bring the other site's guard back, or the path to it. Until then, do not stop the monitor for longer than a restart takes.",
	},
	{reason: CertificateExpiring, evidence: scene.certificateExpiring, byProduct: true, cure: "Renew it. An expired certificate makes the probe unknown."},
	{
		reason: NothingOutside, evidence: scene.nothingOutside, byProduct: true,
		cure: "Add or repair detect.canaries. Until then a lost site would look like the monitor being cut off, and be held.",
	},
}

// unsampled is no fault. It counts, beside them, the rounds without a sample of both databases.
const unsampled Reason = "unsampled"

// judgeFaults adds the faults to the verdict, and pages those that have lasted.
func (st *State) judgeFaults(s Settings, r Round, view sight, v *Verdict) {
	lasted := map[Reason]int{}
	note := func(f fault, evidence string) {
		if evidence == "" {
			v.Clear = append(v.Clear, f.reason)
			return
		}
		finding := Finding{Reason: f.reason, Evidence: evidence, Cure: f.cure, Urgent: f.urgent}
		v.Faults = append(v.Faults, finding)
		if lasted[f.reason] = st.faults[f.reason] + 1; f.atOnce || lasted[f.reason] >= s.Failures {
			v.Raise = append(v.Raise, finding)
		}
	}
	stall := ""
	if view.stalled {
		stall = fmt.Sprintf("a round of probes took %s with a timeout of %s, so it did not count.", span(elapsed(r.Start, r.End)), s.Timeout)
	}
	note(fault{reason: Stalled, urgent: true, cure: "Give the monitor's machine more CPU or memory. It cannot fail over until it keeps up."}, stall)

	outage := r.Active.Trigger().Health == Down && v.Reason != Uncorroborated
	for _, f := range faults {
		undecided := (f.byProduct && outage) || (f.reason == Uncorroborated && (v.Reason == Counting || v.Reason == ProbeUnknown))
		// One sample that fails does not show that a database has stopped taking writes.
		if f.reason == TwoWritable && (r.Active.Database.unseen() || r.Standby.Database.unseen()) {
			lasted[unsampled] = st.faults[unsampled] + 1
			undecided = lasted[unsampled] < s.Failures
		}
		// A certificate that has expired shows no date, and must not pass for one that was renewed.
		if f.reason == CertificateExpiring && r.hidesCertificate() {
			undecided = undecided || scene{Round: r}.certificateExpiring() == ""
		}
		if view.clear() && !undecided {
			seen := scene{r, s, *st, *v}
			if f.cureOf != nil {
				f.cure = f.cureOf(seen)
			}
			note(f, f.evidence(seen))
		}
	}
	st.faults = lasted
}

// replicating reports whether the standby is expected to follow the active site.
// After a failover it is not, until a person has rebuilt it and reset the breaker.
func (c scene) replicating() bool { return c.settings.Database && !c.Latched }

func (c scene) standbyReady() bool {
	return c.replicating() && unready(c.state.Memory.Ledger, c.Standby) == ""
}

func (c scene) twoWritable() string {
	if !c.Active.Database.Writable() || !c.Standby.Database.Writable() {
		return ""
	}
	return fmt.Sprintf("two databases are writable: %s, which is active, and %s.", c.Active.Name, c.Standby.Name)
}

func (c scene) cannotWrite() string {
	why := c.Active.Database.Unwritable
	if c.Active.Database.Replica {
		why = "it is a replica"
	}
	if why == "" {
		return ""
	}
	return fmt.Sprintf("the database at %s takes no writes, although the site is active: %s.", c.Active.Name, why)
}

func (c scene) cureWrites() string {
	switch db := c.Active.Database; {
	case db.Replica:
		return "See that the site's postgres URL reaches its primary, and whether people have moved production by other means."
	case db.Marked:
		return `A run has fenced it, so it takes no writes. Finish the run, or lift the fence: failover-monitor abort --reason "..."`
	case db.Stranded:
		return "Bring a replica back, or else ALTER SYSTEM SET synchronous_standby_names = '' and reload. If it is on the command line, restart without it."
	}
	return "Find out who changed that setting, and change it back."
}

func (c scene) uncorroborated() string {
	if c.verdict.Reason != Uncorroborated {
		return ""
	}
	return c.verdict.Sentence + " Not failing over."
}

func (c scene) triggerUnknown() string { return c.unknown(true) }
func (c scene) witnessUnknown() string { return c.unknown(false) }

func (c scene) unknown(trigger bool) string {
	return listed(c.Active.Name+": cannot tell whether this is up or down: %s.", filter(c.Active.Probes, func(p Probe) bool { return p.Health == Unknown && p.Trigger == trigger }))
}

func (c scene) flapping() string {
	if len(c.state.episodes) < flapEpisodes {
		return ""
	}
	return fmt.Sprintf("%s: %s has begun to fail %d times in %s.", c.Active.Name, c.Active.Trigger().Name, len(c.state.episodes), flapWindow(c.settings))
}

func (c scene) probeDown() string {
	return listed(c.Active.Name+": a second probe is down, and no failover is due: %s.", c.Active.witnesses())
}

func (c scene) standbyUnusable() string {
	if !c.replicating() {
		return ""
	}
	return unready(c.state.Memory.Ledger, c.Standby)
}

// standbyUnknown is silent about a site that a run has left, which is a person's to rebuild.
func (c scene) standbyUnknown() string {
	if c.Left {
		return ""
	}
	return listed(c.Standby.Name+", the standby: cannot tell whether this is up or down: %s.", filter(c.Standby.Probes, func(p Probe) bool { return p.Health == Unknown }))
}

func (c scene) primaryUnreadable() string {
	db, subject := c.Active.Database, "the database at "+c.Active.Name
	switch {
	case !c.settings.Database || db.Halted:
		return ""
	case !db.Reached:
		return fmt.Sprintf("%s is unreachable (%s).", subject, db.Error)
	case !db.Replica && db.Unfenceable != "" && !db.Hosted:
		return fmt.Sprintf("%s could not be fenced (made to refuse writes): %s.", subject, db.Unfenceable)
	}
	return ""
}

func (c scene) replicationBroken() string {
	switch link := c.Standby.Database.Receiver; {
	case !c.standbyReady() || c.Active.Database.Halted:
		return ""
	case link.Hidden:
		return fmt.Sprintf("the status of replication at %s is hidden from the monitor's role, which needs pg_monitor.", c.Standby.Name)
	case !link.Hears():
		return fmt.Sprintf("the database at %s is not streaming from the primary.", c.Standby.Name)
	}
	return ""
}

func (c scene) replicationLagging() string {
	switch loss := c.verdict.Loss; {
	case !c.standbyReady() || !c.Standby.Database.Receiver.Hears() || !c.Active.Database.Primary():
		return ""
	case loss == nil:
		return fmt.Sprintf("the database at %s has not been seen to catch up with the primary, so its lag is unknown.", c.Standby.Name)
	case *loss > max(c.settings.MaxDataLoss/2, c.settings.Interval+c.settings.Timeout):
		return fmt.Sprintf("the database at %s is up to %s behind; max_data_loss is %s.", c.Standby.Name, span(*loss), c.settings.MaxDataLoss)
	}
	return ""
}

func (c scene) certificateExpiring() string {
	var expiring []Probe
	for _, site := range []Site{c.Active, c.Standby} {
		for _, p := range site.Probes {
			if !p.CertExpiry.IsZero() && p.CertExpiry.Sub(c.Start) < certificateNotice {
				expiring = append(expiring, Probe{Name: site.Name + "/" + p.Name, Cause: p.CertExpiry.UTC().Format(time.DateOnly)})
			}
		}
	}
	return listed("a certificate expires soon: %s.", expiring)
}

// hidesCertificate reports whether a server answered a probe that could neither judge it nor read a certificate's date.
func (r Round) hidesCertificate() bool {
	return slices.ContainsFunc(slices.Concat(r.Active.Probes, r.Standby.Probes), func(p Probe) bool {
		return p.Health == Unknown && p.Answered && p.CertExpiry.IsZero()
	})
}

func (c scene) nothingOutside() string {
	// With a database, a standby that does not answer has its own page.
	if c.settings.Database || c.Latched || c.outsideAnswered() {
		return ""
	}
	return fmt.Sprintf("nothing outside %s answers.", c.Active.Name)
}

func listed(format string, probes []Probe) string {
	if len(probes) == 0 {
		return ""
	}
	return fmt.Sprintf(format, describe(probes))
}

// Raised reports whether the verdict pages about reason.
func (v Verdict) Raised(reason Reason) bool {
	return slices.ContainsFunc(v.Raise, func(f Finding) bool { return f.Reason == reason })
}
