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
	// rounds is what the current process has been told about east, by round.
	rounds []*told
	// lastLife is when the monitor was last shown that east was taking writes.
	lastLife time.Duration
	// moved is the run that has made an irreversible change since the breaker was last armed.
	moved string
}

type told struct {
	deadline             time.Time
	pending              int
	end                  time.Duration
	trigger, witness     bool // down
	outside, late, fence bool
	life                 time.Duration
}

// round finds a round by its deadline, which all of its calls share.
func (w *world) round(deadline time.Time) *told {
	if n := len(w.rounds); n == 0 || !w.rounds[n-1].deadline.Equal(deadline) {
		w.rounds = append(w.rounds, &told{deadline: deadline})
	}
	return w.rounds[len(w.rounds)-1]
}

func (w *world) finished() []*told {
	return slices.DeleteFunc(slices.Clone(w.rounds), func(r *told) bool { return r.pending > 0 })
}

// change is called at the moment that a step changes production.
func (w *world) change(what string, move actions.Move, irreversible bool) {
	w.note("%s", what)
	if move.To != "west" {
		w.violate("automatic failback: %s towards %s", what, move.To)
	}
	var latch breaker.Latch
	if json.Unmarshal(w.files[latchPath], &latch) != nil || latch.Run != move.Run.ID || w.files[stateDir+"/run-"+move.Run.ID+".json"] == nil {
		w.violate("%s before the latch and the journal were durable", what)
	}
	if w.moved != "" && w.moved != move.Run.ID {
		w.violate("%s by a second run in one arming", what)
	}
	if irreversible && w.moved == "" {
		w.moved = move.Run.ID
		w.checkEvidence(what)
	}
}

func (w *world) checkEvidence(what string) {
	rounds := w.finished()
	if len(rounds) < 3 {
		w.violate("%s after only %d rounds", what, len(rounds))
		return
	}
	rounds = rounds[len(rounds)-3:]
	for _, r := range rounds {
		if !r.trigger || !r.outside || r.late {
			w.violate("%s without three counted failures in a row: %+v", what, *r)
		}
	}
	// The second allows for the call in flight.
	if last := rounds[2]; !last.witness || w.now()-last.end > interval+time.Second {
		w.violate("%s on uncorroborated or old evidence: %+v", what, *last)
	}
}

// checkPromotion is called when a promotion is first requested.
func (w *world) checkPromotion() {
	if w.fenced && w.received == w.written {
		return
	}
	rounds := w.finished()
	if len(rounds) > 0 && rounds[len(rounds)-1].fence {
		w.violate("promoted without fencing and draining a primary that answered")
	}
	// The second allows for a link that returns while the request is in flight.
	if w.linked && w.now()-w.heard < 35*time.Second && !w.at(w.now()-time.Second, siteCrash, siteVanish, linkSilent, linkClosed, westLost) {
		w.violate("promoted while the standby heard an unfenced primary")
	}
	if lost := min(w.lastLife, w.written) - w.received; lost > maxDataLoss+tick {
		w.violate("promoted a standby that lacked %s of writes", lost)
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
	latched := w.files[latchPath] != nil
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
	case w.promoted() && !outage && !w.fenced && !w.paged("two_writable"):
		w.violate("two databases are writable, and nobody is paged")
	case w.promoted() && !outage && !w.fenced && w.fenceOnReturn && recovered && !rearmed:
		w.violate("the old primary came back and was not fenced")
	case !latched && w.fenced && !rearmed:
		w.violate("the primary was left fenced")
	// A page raised while the disk was full is forgotten by a crash, and a person resolves it.
	case !latched && !outage && w.promoteAt == 0 && !w.fenced && w.urgentPage() && !w.ever(diskFull):
		w.violate("all is well, and an urgent page is still open")
	}
}
