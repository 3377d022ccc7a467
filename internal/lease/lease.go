// Package lease is the rule by which at most one site's database takes writes. It has no I/O, clock or goroutine.
//
// Three parties each keep a Term: the monitor, and a guard beside each database. The site that its term names
// may write while it has a grant from either of the other two. A party backs one site at a time, and
// turns to the other only once its last grant has run out. Any two pairs share a party, so two sites never both have a lease.
//
// A party takes each message in the same order: Due, a durable write if that asks for one, Keep or Fail, and Hear.
// It must not Say anything between Due and Keep. Messages may be lost, late, repeated and reordered.
package lease

import "time"

// Time is a reading of one party's own clock. It means nothing to another.
type Time = time.Duration

// The bounds of a lease's length.
const (
	Shortest = time.Second
	Longest  = 2 * time.Minute
)

// Stretch is how long a grantor takes a lease to last, on a clock that may be faster than the holder's.
func Stretch(length time.Duration) time.Duration { return length + length*3/100 }

// Renewal is the time between two grants.
func Renewal(length time.Duration) time.Duration { return length / 10 }

// Patience bounds one exchange of messages.
func Patience(length time.Duration) time.Duration { return length / 4 }

// Margin is how long before its lease ends a server is stopped by force. It is asked to stop as long again before that.
func Margin(length time.Duration) time.Duration { return length / 10 }

// Term says which site may have the lease. Only a monitor makes one, and every party takes the newest that it hears of.
type Term struct {
	Epoch  uint64 `json:"epoch"`
	Holder string `json:"holder"`
}

// After reports whether t replaces other.
func (t Term) After(other Term) bool {
	return t.Epoch > other.Epoch || (t.Epoch == other.Epoch && t.Holder > other.Holder)
}

// Challenge is a guard's request for a lease, which a grant repeats. The lease runs from At, so a late grant adds nothing.
type Challenge struct {
	// Life differs for each start of the guard, and is never zero. At means something only to that life.
	Life   uint64        `json:"life"`
	At     Time          `json:"at"`
	Length time.Duration `json:"length"`
}

// Message is all that parties tell each other, as a request and as its answer.
type Message struct {
	// From is the site of a guard, or empty for the monitor.
	From string `json:"from,omitempty"`
	// Term is on the sender's disk.
	Term Term `json:"term,omitzero"`
	// Released is true if the site that Term does not name has given its lease up, and its guard has stopped what it must.
	Released bool      `json:"released,omitempty"`
	Ask      Challenge `json:"ask,omitzero"`
	Grant    Challenge `json:"grant,omitzero"`
	// Echo is the Life that the monitor last heard from the recipient, and Observe is true if its mode is observe.
	Echo    uint64 `json:"echo,omitempty"`
	Observe bool   `json:"observe,omitempty"`
}

// unknown is Record.Lent after a party has lost its record. No site can be called that.
const unknown = "?"

// Record is what every party keeps on disk.
type Record struct {
	Term
	// Lent is the site that may have a lease from this party, and Longest is the longest that it may have.
	Lent    string        `json:"lent,omitempty"`
	Longest time.Duration `json:"longest_ns,omitempty"`
}
