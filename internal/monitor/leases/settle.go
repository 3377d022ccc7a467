package leases

import (
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/monitor/snapshot"
)

// settle gives the first lease, and follows people who have moved production by other means than a run.
func (t *tenure) settle() error {
	t.talk.Lock()
	defer t.talk.Unlock()
	s := t.Latest()
	a, b := t.contact(s.Estate.Primary), t.contact(s.Estate.Standby)
	if t.rule.Term().Epoch == 0 && a.reply != nil && b.reply != nil {
		if r, found := t.rule.Recover(a.reply.Message.Term, b.reply.Message.Term, max(a.length(), b.length()), epoch()); found {
			if err := t.keep(r, "", nil); err != nil {
				return err
			}
		}
	}
	holder := t.rule.Term().Holder
	rightfulIn := func(s snapshot.Snapshot) string {
		report := func(site string) *wire.Report {
			if c := t.contact(site); c.reply != nil && c.called.After(s.Settled) {
				return &c.reply.Report
			}
			return nil
		}
		if s.Steering || s.Unfinished() {
			return holder
		}
		active := s.Active()
		return rightful(holder, active, s.Moved(), report(active), report(s.Estate.Other(active)))
	}
	if to := rightfulIn(s); to != holder {
		return t.keep(t.next(to), "", func(s snapshot.Snapshot) bool { return rightfulIn(s) == to })
	}
	return nil
}

// rightful returns the site that should have the lease outside a run, given the reports of the active site's guard and the other's, which may be nil.
// It never takes the lease from a primary for an older one, whatever the breaker says.
func rightful(holder, active string, moved bool, ours, theirs *wire.Report) string {
	switch {
	case holder == active || ours == nil:
	case ours.Role == wire.Primary && moved && holder != "" && (theirs == nil || theirs.Timeline <= ours.Timeline):
		return active
	case theirs == nil:
	case ours.Role == wire.Primary && (theirs.Role == wire.Replica || (theirs.Role != "" && theirs.Timeline < ours.Timeline && (theirs.Server == wire.Stopped || moved))):
		return active
	case holder == "" && ours.Role == wire.Replica && theirs.Role == wire.Primary:
		return theirs.Site
	}
	return holder
}
