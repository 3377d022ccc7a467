package status

import (
	"cmp"
	"strings"

	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/snapshot"
)

// The commands that often come next.
const (
	because  = ` --reason "..."`
	check    = "failover-monitor check"
	failback = "failover-monitor failback" + because
	force    = "failover-monitor failover --force" + because
	reset    = "failover-monitor reset" + because
	resume   = "failover-monitor resume" + because
	unpause  = "failover-monitor unpause" + because
	members  = "failover-monitor cluster list"
)

// Brief is one trouble in the fewest words.
type Brief struct {
	// News says what has happened, and Ask what is wanted of the reader. Together they fit a phone's notification.
	News, Ask string
	// Next is a command, or an action if none would do. It is Ask unless set.
	Next string
	// Runbook is a file's name, with or without a heading's anchor.
	Runbook string
}

// Headline is the first line of a page. News must be one sentence.
func (b Brief) Headline() string { return b.News + " " + b.Ask }

const notMoving = "ACTIVE is down and NOT failing over: "

// briefs has one for each reason that the rule pages. ACTIVE and STANDBY stand for the sites' names.
var briefs = map[decide.Reason]Brief{
	decide.Latched: {
		News: notMoving + "the breaker is latched.", Ask: "Repair it, or move by hand.", Next: "Repair ACTIVE, or if it is lost: " + force,
	},
	decide.Paused: {News: notMoving + "the monitor is paused.", Ask: "Unpause it, unless this is planned.", Next: unpause},
	decide.NeverSeenHealthy: {
		News: "ACTIVE looks down, but its probes have never been up.", Ask: "Check them, then decide.",
		Next: "Check the probes of ACTIVE for a typo. If it really is down: " + force,
	},
	decide.Blind: {
		News: "The monitor reaches nothing, so ACTIVE may be down.", Ask: "Look at it from elsewhere.",
		Next: "Look at ACTIVE from another network. If it is down: " + force,
	},
	decide.StandbyNotReady: {
		News: notMoving + "STANDBY is not ready.", Ask: "Repair either site.", Next: "Repair ACTIVE, or the database at STANDBY; the failover then goes ahead.",
	},
	decide.StillStreaming: {
		News: notMoving + "its database may still take writes.", Ask: "Stop that database.",
		Next: "Stop the database at ACTIVE, or cut its clients off; the failover then goes ahead.",
	},
	decide.DataLoss: {
		News: notMoving + "too much data could be lost.", Ask: "Repair it, or accept the loss.", Next: "Repair ACTIVE, or accept the loss: " + force,
	},
	decide.NoQuorum:         {News: "ACTIVE looks down, but too few monitors agree to fail over.", Ask: "Check the cluster.", Next: members},
	decide.AwaitingApproval: {News: "ACTIVE is down.", Ask: "Approve the failover to STANDBY.", Next: "failover-monitor approve" + because},
	decide.ObserveOnly:      {News: notMoving + "the mode is observe.", Ask: "Fail over by hand, or repair it.", Next: force},

	decide.TwoWritable: {
		News: "Two databases take writes.", Ask: "Stop the stray one, at STANDBY, now.", Next: "failover-monitor fence" + because, Runbook: "two-writable-databases.md",
	},
	decide.CannotWrite: {News: "The database at ACTIVE, the active site, takes no writes.", Ask: "Restore its writes now."},
	decide.Uncorroborated: {
		News: "The service is failing at ACTIVE, but the site is up, so there is no failover.", Ask: "Check the application.", Next: "Check the application at ACTIVE.",
	},
	decide.NoLease: {
		News: "The database at ACTIVE, the active site, has no lease to take writes.", Ask: "Check its guard now.", Next: "On the database host at ACTIVE: failover-guard status",
	},
	decide.ProbeUnknown:        {News: "The monitor cannot tell whether ACTIVE is up, so it cannot fail over.", Ask: "Repair the trigger probe."},
	decide.Stalled:             {News: "The monitor is too slow to fail over.", Ask: "Give its machine more CPU or memory."},
	decide.WitnessUnknown:      {News: "A second probe of ACTIVE gives no answer that the monitor can judge.", Ask: "Repair that probe."},
	decide.Flapping:            {News: "ACTIVE keeps failing and recovering.", Ask: "Find out why.", Next: "Find out why ACTIVE, or the path to it, keeps failing."},
	decide.ProbeDown:           {News: "A second probe of ACTIVE is down.", Ask: "Repair the probe or what it looks at."},
	decide.StandbyUnusable:     {News: "The database at STANDBY could not take over.", Ask: "Repair it.", Next: "Repair the database at STANDBY."},
	decide.StandbyUnknown:      {News: "The monitor cannot judge STANDBY, the standby.", Ask: "Repair its probe or certificate."},
	decide.PrimaryUnreadable:   {News: "The monitor cannot read or fence the database at ACTIVE.", Ask: "Check its login and grants.", Next: check},
	decide.ReplicationBroken:   {News: "Replication to STANDBY is not seen to work.", Ask: "Restore it.", Next: "Read the PostgreSQL log at STANDBY, and restore replication."},
	decide.ReplicationLagging:  {News: "Replication to STANDBY is falling behind.", Ask: "Check the link and the replica's disk."},
	decide.GuardDown:           {News: "A database's guard is not working.", Ask: "Start or repair it.", Next: "On that database's host: failover-guard status"},
	decide.GrantorLost:         {News: "One more fault would stop the database at ACTIVE.", Ask: "Restore what renews its lease."},
	decide.CertificateExpiring: {News: "A certificate expires soon.", Ask: "Renew it.", Next: "Renew the certificate."},
	decide.NothingOutside:      {News: "Nothing outside ACTIVE answers, so a failover would be held.", Ask: "Add or repair detect.canaries."},
}

// BriefOf words one of the rule's holds or faults.
func BriefOf(s snapshot.Snapshot, f decide.Finding) Brief {
	b, active := briefs[f.Reason], s.Active()
	switch {
	case f.Reason == decide.TwoWritable && stray(s) == active: // The command would fence the other.
		b.Ask, b.Next = "Stop the stray one, at ACTIVE, now.", "Stop PostgreSQL at ACTIVE, since STANDBY has been promoted."
	case f.Reason == decide.CannotWrite:
		b.Next = f.Cure
	case s.Last.Verdict.Discards != "":
		b.Next = strings.Replace(b.Next, "--force", "--force --discard-data", 1)
	}
	file := "faults.md#"
	if stops(f.Reason) {
		file = "holds.md#"
	}
	name := strings.NewReplacer("ACTIVE", active, "STANDBY", s.Estate.Other(active)).Replace
	return Brief{name(b.News), name(b.Ask), name(cmp.Or(b.Next, b.Ask)), cmp.Or(b.Runbook, file+string(f.Reason))}
}

// stray returns the site whose database should not take writes, if both do.
func stray(s snapshot.Snapshot) string {
	if s.Unfinished() && s.Run.Asked() {
		return s.Run.From
	}
	return s.Estate.Other(s.Active())
}
