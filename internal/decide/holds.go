package decide

import (
	"fmt"
	"time"
)

const override = `To fail over regardless: failover-monitor failover --force --reason "..."`

// override names the command that gets past the verdict's holds.
func (v Verdict) override() string {
	if v.Discards != "" {
		return `To fail over regardless, and give up the writes that the standby lacks: failover-monitor failover --force --discard-data --reason "..."`
	}
	return override
}

const cureStreaming = "Stop or power off the old primary, and the hold lifts by itself. "

// cureAlive is that, unless the primary cannot be stopped.
func cureAlive(primary Database) string {
	if primary.Hosted {
		return "Stop the old primary's clients first, as by its security groups. "
	}
	return cureStreaming
}

// holds returns what would stop a failover from the active site now, in the order of Holds.
func holds(s Settings, st State, r Round, view sight, v Verdict) []Finding {
	override := v.override()
	var found []Finding
	add := func(reason Reason, evidence, cure string) {
		if evidence != "" {
			found = append(found, Finding{Reason: reason, Evidence: evidence, Cure: cure})
		}
	}
	if r.Latched {
		add(Latched, "the breaker is latched, so nothing moves automatically.",
			`Repair the active site, or move by hand with failover-monitor switchover. To clear the breaker: failover-monitor reset --reason "..."`)
	}
	if r.PausedUntil.After(r.End) {
		add(Paused, fmt.Sprintf("the monitor is paused until %s.", r.PausedUntil.UTC().Format(time.RFC3339)),
			`To lift the pause: failover-monitor unpause --reason "..."`)
	}
	add(NeverSeenHealthy, neverSeen(s, st.Memory.Seen, r.Active), "Check these probes for a typo. "+override)
	if view.blind {
		found = append(found, blindHold(r))
	}
	if !s.Database {
		return found
	}
	if why := unready(st.Memory.Ledger, r.Standby); why != "" {
		// The other two holds read the standby, so they have nothing to add.
		add(StandbyNotReady, why, "Repair or rebuild the standby's database. "+override)
		return found
	}
	add(StandbyNotReady, unleasable(r.Standby), "Repair that guard, or stop it: one that is not running holds nothing. "+override)
	if !s.PromoteWhileStreaming && !r.PowerFence {
		add(StillStreaming, stillAlive(r, v), cureAlive(r.Active.Database)+override)
	}
	add(DataLoss, tooMuchLoss(s, r, v.Loss), "Restore replication, or accept the loss. "+override)
	return found
}

func blindHold(r Round) Finding {
	return Finding{
		Reason:   Blind,
		Evidence: fmt.Sprintf("Neither %s nor anything outside it answers, so the monitor may be the one cut off.", r.Active.Name),
		Cure:     "Check the monitor's network, and look at the site from elsewhere. " + override,
	}
}

// neverSeen lets only probes that have been up give evidence.
func neverSeen(s Settings, seen map[string]bool, site Site) string {
	var strangers []Probe
	if trigger := site.Trigger(); !seen[trigger.ID] {
		strangers = append(strangers, trigger)
	}
	witnesses := site.witnesses()
	unproven := filter(witnesses, func(p Probe) bool { return !seen[p.ID] })
	if len(witnesses)-len(unproven) < s.Corroborate {
		strangers = append(strangers, unproven...)
	}
	if len(strangers) == 0 {
		return ""
	}
	return fmt.Sprintf("the monitor has never seen %s up.", describe(strangers))
}

// unready says why the standby's database must not be promoted, or returns "".
func unready(ledger Ledger, standby Site) string {
	db, subject := standby.Database, "the database at "+standby.Name
	switch {
	case !db.Reached:
		return fmt.Sprintf("%s is unreachable (%s).", subject, db.Error)
	case !db.Replica:
		return subject + " is not a replica."
	case ledger.apart(db) != "":
		return fmt.Sprintf("%s %s.", subject, ledger.apart(db))
	case db.ReplayPaused:
		return subject + " has replay paused."
	case db.Unpromotable != "":
		return fmt.Sprintf("%s cannot take over: %s.", subject, db.Unpromotable)
	}
	return ""
}

// stillAlive says why promoting now could leave two writable databases, or returns "".
func stillAlive(r Round, v Verdict) string {
	const unfenced = ", and the monitor cannot fence the primary (make it refuse writes)."
	primary, link := r.Active.Database, r.Standby.Database.Receiver
	switch {
	case primary.Fenceable():
		return ""
	case primary.Primary():
		return fmt.Sprintf("the primary still answers, and the monitor cannot fence it (make it refuse writes): %s.", primary.Unfenceable)
	case primary.Reached:
		return fmt.Sprintf("the server at %s answers as a replica, so the site is alive and may have a primary that the monitor does not see.", r.Active.Name)
	case primary.Answered:
		return fmt.Sprintf("the primary is alive, since it answers, and the monitor cannot fence it (make it refuse writes): %s.", primary.Error)
	case v.Lapsed:
		return ""
	case v.Unsettled:
		return "the primary gave a sign of life a moment ago, and the replica may only be reconnecting."
	case !link.Hears():
		return ""
	case link.Hidden:
		return "the replica has a link to the primary whose status the monitor may not read (grant pg_monitor)" + unfenced
	case link.Timeout == 0:
		return "the replica's link to the primary is open, wal_receiver_timeout = 0 makes silence meaningless" + unfenced
	}
	return fmt.Sprintf("the replica heard the primary %s ago", span(link.Silence)) + unfenced
}

// discards says why the standby's database is known to lack writes of the active one, beyond those that a lost primary had not yet sent.
func discards(s Settings, ledger Ledger, r Round) string {
	db, active := r.Standby.Database, r.Active.Database
	say := func(why string) string {
		return fmt.Sprintf("the database at %s %s, so it lacks writes that %s has taken.", r.Standby.Name, why, r.Active.Name)
	}
	switch known := ledger.Cluster != ""; {
	case !db.Reached:
	case r.Left && !known:
		return say("was left behind by the last run, and has not been seen to follow since")
	case db.Replica && ledger.apart(db) != "":
		return say(ledger.apart(db))
	case db.Replica && active.Primary() && !db.Receiver.Hears():
		return say("is not streaming from a primary that is alive")
	case db.Replica:
	case active.Primary() || active.Answered || (known && (db.Cluster != ledger.Cluster || db.Timeline <= ledger.Timeline)):
		return say("is a primary with a history of its own")
	case len(ledger.Marks) > 0 && ledger.Alive.Sub(ledger.Marks[0].At) > s.MaxDataLoss:
		return say("was promoted while the primary went on")
	}
	return ""
}

// DiscardHold is the hold on a person's order that the verdict's Discards makes.
func (v Verdict) DiscardHold() Finding {
	return Finding{
		Reason: WouldDiscard, Evidence: v.Discards,
		Cure: "Restore replication, or rebuild it as runbooks/failback.md shows. To give those writes up, add --discard-data.",
	}
}

// tooMuchLoss says why promoting now would lose more than is allowed, or returns "".
func tooMuchLoss(s Settings, r Round, loss *time.Duration) string {
	limit := s.MaxDataLoss
	if primary := r.Active.Database; primary.Fenceable() {
		if !primary.Halted && !r.Standby.Database.Receiver.Hears() {
			return "the primary still answers, but the replica is not streaming from it and so cannot catch up."
		}
		// The handover waits for the standby, so writes in flight between two samples are no loss.
		limit = max(limit, s.Interval+s.Timeout)
	}
	switch {
	case loss == nil:
		return "the monitor cannot tell how much the replica lacks: it has never been seen to catch up with the primary."
	case *loss > limit:
		return fmt.Sprintf("up to %s of writes are not known to have reached the replica, and max_data_loss is %s.", span(*loss), s.MaxDataLoss)
	}
	return ""
}
