package record

import (
	"time"

	"failover-monitor/actions"
)

// OrderLife is how long a person's order outlives an interruption, if nothing irreversible
// has happened. A monitor that restarts hours later must not move production on it.
const OrderLife = 15 * time.Minute

// Sequel is what is left of a person's order once its run is complete: a drill's failback, or a failback's reset.
type Sequel struct {
	Command string    `json:"command"`
	At      time.Time `json:"at"`
}

// Sequel returns the latched run's, or nil if it has none, or that has lapsed.
func (s Standing) Sequel(now time.Time) *Sequel {
	if s.Phase() != Complete || s.Run.Errand == nil || s.Run.Errand.Ended != "" {
		return nil
	}
	sequel := &Sequel{"failback", s.Run.EndedAt.Add(s.Run.Errand.Stay)}
	if s.Run.Errand.Back {
		sequel.Command = "reset"
	}
	if (s.Run.Errand.Back && !s.Run.Errand.Reset) || now.Sub(sequel.At) > OrderLife {
		return nil
	}
	return sequel
}

// EndErrand records why a run's sequel will not follow.
func EndErrand(run *actions.Run, why string) {
	if run.Errand != nil && run.Errand.Ended == "" {
		run.Errand = new(*run.Errand)
		run.Errand.Ended = why
	}
}
