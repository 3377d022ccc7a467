package lease

import "time"

// Stored is what a guard keeps on disk.
type Stored struct {
	Record
	// Armed is true from its first lease on.
	Armed bool `json:"armed,omitempty"`
	// Observe is true while the monitor's mode is observe.
	Observe bool `json:"observe,omitempty"`
}

// Lost returns what to assume when the stored state is damaged: that the guard is armed, has no term, and has granted.
func Lost(length time.Duration) Stored {
	return Stored{Record: Record{Lent: unknown, Longest: length}, Armed: true}
}

// Memo lets a guard go on after a restart as if there had been none. It need not be durable, because it is good only
// until the machine's clock starts again. It must be written before a message with a grant is sent.
type Memo struct {
	Term Term `json:"term"`
	// Monitor and Peer are when the lease from each ends, and Out when the one that this guard has granted does.
	Monitor Time `json:"monitor"`
	Peer    Time `json:"peer"`
	Out     Time `json:"out"`
}

// Guard is a guard's part: it holds the lease or grants it to its peer, and keeps its server from writing without one.
type Guard struct {
	grantor
	site           string
	length         time.Duration
	life           uint64
	armed, observe bool
	// monitor and peer are when the lease from each ends.
	monitor, peer Time
	watch
}

// NewGuard starts from what is stored, and from the memo if there is one.
func NewGuard(site string, length time.Duration, life uint64, stored Stored, memo *Memo, now Time) *Guard {
	g := &Guard{grantor: resume(stored.Record, now), site: site, length: length, life: life, armed: stored.Armed, observe: stored.Observe}
	// The last life may have left the server paused.
	g.watch = watch{looked: now, awake: now, paused: true}
	if memo != nil {
		g.out = memo.Out
		if memo.Term == stored.Term && g.holds() {
			g.monitor, g.peer = memo.Monitor, memo.Peer
		}
	}
	return g
}

// Stored is what the guard has on disk.
func (g *Guard) Stored() Stored { return Stored{g.record, g.armed, g.observe} }

// Memo is the guard's times as they stand.
func (g *Guard) Memo() Memo { return Memo{g.record.Term, g.monitor, g.peer, g.out} }

// Ends is when the lease does, or did.
func (g *Guard) Ends() Time { return max(g.monitor, g.peer) }

func (g *Guard) holds() bool { return g.record.Holder == g.site }

// Due returns the state that a message calls for, and whether it must be written.
func (g *Guard) Due(m Message, now Time) (Stored, bool) {
	s := g.Stored()
	// Only a monitor is sure to have the newest term, and only an echo shows that its message is not an old one.
	current := m.From == "" && m.Echo == g.life && m.Term.Epoch != 0
	if s.Epoch == 0 && !current {
		return s, false
	}
	if m.From == g.site {
		return s, false
	}
	if s.Record = g.due(m, now); current {
		s.Observe = m.Observe
	}
	s.Armed = s.Armed || g.takes(m, s.Record, now)
	return s, s != g.Stored() || g.doubt
}

// takes reports whether a message gives the guard a lease. It takes none while its own grant to the other site may run.
func (g *Guard) takes(m Message, r Record, now Time) bool {
	return m.Term == r.Term && r.Holder == g.site && r.Lent == "" && m.Grant.Life == g.life && m.Grant.At <= now && m.Grant.Length == g.length
}

// Keep is told that a state is on disk.
func (g *Guard) Keep(s Stored, now Time) {
	if s.Term != g.record.Term {
		g.still = false
	}
	g.keep(s.Record, now)
	if g.armed, g.observe = s.Armed, s.Observe; !g.holds() {
		g.monitor, g.peer = 0, 0
	}
}

// Hear takes a message in.
func (g *Guard) Hear(m Message, now Time) {
	if m.From == g.site {
		return
	}
	switch g.hear(m, now); {
	case !g.takes(m, g.record, now):
	case m.From == "":
		g.monitor = max(g.monitor, m.Grant.At+g.length)
	default:
		g.peer = max(g.peer, m.Grant.At+g.length)
	}
}

// Released reports whether the guard has given the lease up, and its server writes no more than the guard is told to allow.
func (g *Guard) Released() bool { return g.record.Epoch != 0 && !g.holds() && g.still }

// Say returns the guard's message for the monitor or, with any grant, for its peer.
func (g *Guard) Say(toPeer bool, now Time) Message {
	m := Message{From: g.site, Term: g.record.Term, Released: g.Released() || (g.holds() && g.released), Ask: Challenge{g.life, now, g.length}}
	// A guard that does not enforce may have a server that writes, and must not help the other one to.
	if toPeer && g.Released() && !g.exposed {
		m.Grant = g.grant()
	}
	return m
}
