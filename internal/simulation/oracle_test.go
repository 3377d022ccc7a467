package simulation

import (
	"encoding/json"
	"slices"
	"time"

	"failover-monitor/actions"
	"failover-monitor/breaker"
)

// oracle checks the safety rules from the world's side. It shares no code with the rule.
type oracle struct {
	// rounds is what each member's current process has been told about east, by round.
	rounds map[string][]*told
	// votes is the same for all of a member's lives.
	votes map[string][]*told
	// lastLife is when the monitor was last shown that east was taking writes.
	lastLife map[string]time.Duration
	// moved is the run that has made an irreversible change since the breaker was last armed.
	moved string
}

type told struct {
	deadline             time.Time
	pending              int
	end                  time.Duration
	trigger, witness     bool // down
	outside, late, fence bool
	// alive is when east's database answered, or west last heard it.
	start, alive time.Duration
	life         time.Duration
}

// round finds a round by its deadline, which all of its calls share.
func (p *process) round(deadline time.Time) *told {
	if n := len(p.rounds[p.member]); n == 0 || !p.rounds[p.member][n-1].deadline.Equal(deadline) {
		p.rounds[p.member] = append(p.rounds[p.member], &told{deadline: deadline})
		p.votes[p.member] = append(p.votes[p.member], p.rounds[p.member][n])
	}
	return p.rounds[p.member][len(p.rounds[p.member])-1]
}

func (p *process) finished() []*told {
	return slices.DeleteFunc(slices.Clone(p.rounds[p.member]), func(r *told) bool { return r.pending > 0 })
}

// change is called at the moment that a step changes production.
func (p *process) change(what string, move actions.Move, irreversible bool) {
	p.note("%s", what)
	if move.To != "west" {
		p.violate("automatic failback: %s towards %s", what, move.To)
	}
	var latch breaker.Latch
	if json.Unmarshal(p.stored(latchPath), &latch) != nil || latch.Run != move.Run.ID || p.stored(stateDir+"/run-"+move.Run.ID+".json") == nil {
		p.violate("%s before the latch and the journal were durable", what)
	}
	if p.moved != "" && p.moved != move.Run.ID {
		p.violate("%s by a second run in one arming", what)
	}
	if irreversible && p.moved == "" {
		p.moved = move.Run.ID
		p.checkEvidence(what)
		p.checkQuorum(what)
	}
}

func (p *process) checkEvidence(what string) {
	rounds := p.finished()
	if len(rounds) < 3 {
		p.violate("%s after only %d rounds", what, len(rounds))
		return
	}
	rounds = rounds[len(rounds)-3:]
	for _, r := range rounds {
		if !r.trigger || !r.outside || r.late {
			p.violate("%s without three counted failures in a row: %+v", what, *r)
		}
	}
	// The second allows for the call in flight.
	if last := rounds[2]; !last.witness || p.now()-last.end > interval+time.Second {
		p.violate("%s on uncorroborated or old evidence: %+v", what, *last)
	}
}

// checkPromotion is called when a promotion is first requested.
func (p *process) checkPromotion() {
	if p.fenced && p.received == p.written {
		return
	}
	rounds := p.finished()
	if len(rounds) > 0 && rounds[len(rounds)-1].fence {
		p.violate("promoted without fencing and draining a primary that answered")
	}
	if last := rounds[max(0, len(rounds)-3):]; slices.ContainsFunc(last, func(r *told) bool { return r.alive >= last[0].start }) {
		p.violate("promoted without a fence, although the primary gave a sign of life within three rounds")
	}
	// The second allows for a link that returns while the request is in flight.
	if p.linked && p.now()-p.heard < 35*time.Second && !p.at(p.now()-time.Second, siteCrash, siteVanish, linkSilent, linkClosed, linkBlinks, recovering, westLost) {
		p.violate("promoted while the standby heard an unfenced primary")
	}
	if lost := min(p.lastLife[p.member], p.written) - p.received; lost > maxDataLoss+tick {
		p.violate("promoted a standby that lacked %s of writes", lost)
	}
}

// checkTraffic is called when DNS moves.
func (w *world) checkTraffic() {
	if !w.noDatabase && (!w.promoted() || w.blocked) {
		w.violate("traffic went to a database that cannot commit")
	}
}

// checkEnd is called once everything that passes has long passed.
func (w *world) checkEnd() {
	defer w.lock()()
	latched := w.stored(latchPath) != nil
	recovered := w.dns == "west" && w.scaledAt > 0 && (w.noDatabase || (w.promoted() && !w.blocked))
	outage := w.has(siteCrash, siteVanish, webDown)
	rearmed := w.ever(reset)
	switch {
	case outage && !w.urgentPage():
		w.violate("a real outage ended with nobody paged")
	case outage && w.plain() && !recovered:
		w.violate("a plain outage was not failed over")
	case outage && !recovered && len(w.pages) == 1 && w.paged("run/") && !w.paged("/step/"):
		w.violate("the failover is stuck, and the only page says that it has begun")
	case latched && !w.paged("run/"):
		w.violate("the breaker is latched with no open incident")
	case w.promoted() && !outage && !w.fenced && !w.westFenced && !w.paged("two_writable"):
		w.violate("two databases are writable, and nobody is paged")
	case w.promoted() && !outage && !w.fenced && w.fenceOnReturn && recovered && !rearmed:
		w.violate("the old primary came back and was not fenced")
	case !latched && w.fenced && !rearmed:
		w.violate("the primary was left fenced")
	case w.fenced && !w.promoted() && !w.has(siteCrash, siteVanish) && !w.paged("cannot_write"):
		w.violate("no database takes writes, and no page says so")
	// A page raised while the disk was full is forgotten by a crash, and a person resolves it.
	case !latched && !outage && w.promoteAt == 0 && !w.fenced && w.urgentPage() && !w.ever(diskFull):
		w.violate("all is well, and an urgent page is still open")
	}
}
