package lease

// grantor is the part that the monitor and the guards share.
type grantor struct {
	record Record
	// out is when the last grant to record.Lent has certainly run out.
	out Time
	// released is Message.Released, as heard under this term.
	released bool
	// ask is the holder's newest challenge, and asked is when it came, which is no earlier than the moment that it names.
	ask   Challenge
	asked Time
	// doubt is true after a failed write, which may have reached the disk all the same.
	doubt bool
}

// resume assumes that the longest lease was granted a moment ago.
func resume(record Record, now Time) grantor {
	return grantor{record: record, out: now + Stretch(record.Longest)}
}

// due returns the record that a message calls for.
func (g *grantor) due(m Message, now Time) Record {
	r, released := g.record, g.released
	if m.Term.After(r.Term) {
		r.Term, released = m.Term, false
	}
	// A release says nothing of grants that may have gone to the holder.
	released = (released || (m.Released && m.Term == r.Term)) && r.Lent != unknown
	if r.Lent != r.Holder && (released || now >= g.out) {
		r.Lent, r.Longest = "", 0
	}
	// A shorter lease is recorded only once the longer ones have run out.
	if asks(m, r.Term) && (r.Lent == "" || (r.Lent == r.Holder && (m.Ask.Length > r.Longest || now+Stretch(m.Ask.Length) >= g.out))) {
		r.Lent, r.Longest = r.Holder, m.Ask.Length
	}
	return r
}

func asks(m Message, term Term) bool {
	return m.From != "" && m.From == term.Holder && m.Ask.Life != 0 && m.Ask.Length >= Shortest && m.Ask.Length <= Longest
}

func (g *grantor) keep(r Record, now Time) {
	if r.Term != g.record.Term {
		g.released, g.ask = false, Challenge{}
	}
	switch r.Lent {
	case g.record.Lent:
	case unknown:
		g.out = now + Stretch(r.Longest)
	default:
		g.out = min(g.out, now)
	}
	g.record, g.doubt = r, false
}

func (g *grantor) hear(m Message, now Time) {
	g.released = g.released || (m.Released && m.Term == g.record.Term)
	if asks(m, g.record.Term) {
		g.ask, g.asked = m.Ask, now
	}
}

// grant answers the holder's last challenge, if the record on disk covers that.
func (g *grantor) grant() Challenge {
	if g.doubt || g.ask.Life == 0 || g.record.Lent != g.record.Holder || g.ask.Length > g.record.Longest {
		return Challenge{}
	}
	g.out = max(g.out, g.asked+Stretch(g.ask.Length))
	return g.ask
}

// Term is the newest that the party has on disk.
func (g *grantor) Term() Term { return g.record.Term }

// Out is when the party's last grant runs out, or ran out.
func (g *grantor) Out() Time { return g.out }

// Waits reports whether the party may not back the holder yet, because the other site may still have a lease from it.
func (g *grantor) Waits(now Time) bool {
	return g.record.Lent != "" && g.record.Lent != g.record.Holder && (!g.released || g.record.Lent == unknown) && now < g.out
}

// Fail is told that the write which Due asked for has failed. Nothing is granted until one succeeds.
func (g *grantor) Fail() { g.doubt = true }
