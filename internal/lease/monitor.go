package lease

import "time"

// Monitor is the monitor's part: it grants, and makes new terms. It lives for as long as one process leads without a break.
type Monitor struct{ grantor }

// NewMonitor starts from the stored record, which is zero if there is none or it is damaged.
func NewMonitor(record Record, now Time) *Monitor { return &Monitor{resume(record, now)} }

// Due returns the record that a guard's message calls for, and whether it must be written. A monitor
// that has no term takes none from one guard, which may be an old primary's. See Recover.
func (m *Monitor) Due(message Message, now Time) (Record, bool) {
	if m.record.Epoch == 0 {
		return m.record, false
	}
	r := m.due(message, now)
	// That the old site's grants are over can wait for the write before the first grant to the new one.
	return r, (r != m.record && (r.Term != m.record.Term || r.Lent != "")) || m.doubt
}

// Recover returns the record for a monitor that has no term, from those of both guards. It reports false if they have none either.
// The epoch is new, as in Hand, because a message of the lost record's with a newer term than theirs may still be on its way.
func (m *Monitor) Recover(a, b Term, length time.Duration, floor uint64) (Record, bool) {
	if b.After(a) {
		a = b
	}
	return Record{Term: Term{max(a.Epoch+1, floor), a.Holder}, Lent: unknown, Longest: length}, a.Epoch != 0
}

// Hand returns the record that gives the lease to a site. Seen is the newest term that a guard has shown, and length the
// longest lease that one asks for. The epoch is at least floor, which lets a clock keep it rising after a record is lost.
func (m *Monitor) Hand(to string, seen Term, length time.Duration, floor uint64) Record {
	r := m.record
	if r.Epoch == 0 && seen.Epoch != 0 {
		r.Lent, r.Longest = unknown, length
	}
	r.Term = Term{Epoch: max(r.Epoch+1, seen.Epoch+1, floor), Holder: to}
	return r
}

// Keep is told that a record is on disk.
func (m *Monitor) Keep(r Record, now Time) { m.keep(r, now) }

// Hear takes a guard's message in.
func (m *Monitor) Hear(message Message, now Time) { m.hear(message, now) }

// Released reports whether the site that the term does not name has confirmed that it stopped.
func (m *Monitor) Released() bool { return m.released }

// Say returns the message for a site's guard, whose last answer had the given Life. In a cluster, the
// monitor must have shown that it still leads since that answer came, or its successor's wait could be too short.
func (m *Monitor) Say(site string, life uint64) Message {
	message := Message{Term: m.record.Term, Released: m.released, Echo: life}
	if site == m.record.Holder {
		message.Grant = m.grant()
	}
	return message
}
