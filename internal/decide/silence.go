package decide

import "time"

// silence is how long the primary has given no sign of life: no answer to us, and nothing to the standby.
// One sample without a receiver shows only that the standby is between two connections.
type silence struct {
	// rounds counts the consecutive rounds without a sign, and began is when the first of them did.
	rounds int
	began  time.Time
	// answered is when the last round began in which the primary answered. message is when the
	// standby last heard it, or zero if we have not been looking since.
	answered, message time.Time
	// position is the standby's in the last round.
	position uint64
	// closed is true if the link was seen to be gone before it could have timed out.
	closed bool
	// cutOff is true once the standby has heard a site that we found down, so that our probes say little.
	cutOff bool
}

// after returns the silence with one more round in it. Unless that follows the last unbroken, the count starts afresh.
func (q silence) after(r Round, unbroken bool, failures int) silence {
	primary, standby := r.Active.Database, r.Standby.Database
	if !unbroken || !standby.Reached {
		q = silence{cutOff: q.cutOff, answered: q.answered}
	}
	link := standby.Receiver
	// WAL that has arrived since the last round came by a link that was up in between.
	if q.position > 0 && standby.Position > q.position {
		q.rounds = 0
		q.message = r.Start
	}
	if link.Running {
		q.message = r.Start.Add(-link.Silence)
	}
	q.position, q.closed = standby.Position, !link.Running && (q.closed || q.message.IsZero() || r.End.Sub(q.message) < link.Timeout)
	switch {
	case primary.Alive():
		q.rounds, q.answered, q.cutOff = 0, r.Start, false
	case !standby.Reached:
	case link.Hears():
		q.rounds, q.cutOff = 0, q.cutOff || failures > 1
	case q.rounds == 0:
		q.rounds, q.began = 1, r.Start
	default:
		q.rounds++
	}
	return q
}

// lasted reports whether the silence is as long as the probes' evidence must be, which began at outage.
func (q silence) lasted(s Settings, r Round, outage time.Time) bool {
	link, window := r.Standby.Database.Receiver, time.Duration(s.Failures-1)*s.Interval
	// A link that went silent has been so since its last message. One that was idle and then closed has not.
	past := func(sign time.Time, span time.Duration) bool { return sign.Before(outage) || r.Start.Sub(sign) >= span }
	if link.Timeout > 0 && !q.closed && past(q.message, window) && past(q.answered, window+s.Interval) {
		return true
	}
	// A standby that was cut off with us gets two attempts to reconnect, however quickly the rounds come.
	return q.rounds >= s.Failures && (!q.cutOff || r.Start.Sub(q.began) >= max(window, 2*link.Retry+time.Second))
}
