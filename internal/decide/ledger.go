package decide

import (
	"slices"
	"time"
)

// maxMarks bounds the ledger while the standby lags.
const maxMarks = 64

// Ledger records how far the primary had written at which times. WAL that never
// arrived cannot be seen from the standby, so this is the only measure of loss.
type Ledger struct {
	Cluster  string `json:"cluster"`
	Timeline int    `json:"timeline"`
	// Marks rise in time and position. Only the newest that the standby has reached is kept before those it has not.
	Marks []Mark `json:"marks"`
	// Alive is the latest time at which the site is known, or must be assumed, to have taken writes.
	Alive time.Time `json:"alive"`
	// Watched is when the last believable round began, and Gone whether it found no sign of life.
	Watched time.Time `json:"watched"`
	Gone    bool      `json:"gone"`
}

// Mark says that everything written before At lies at or below Position.
type Mark struct {
	At       time.Time `json:"at"`
	Position uint64    `json:"position"`
}

// after returns the ledger with one more believable round in it.
func (l Ledger) after(s Settings, r Round) Ledger {
	primary, standby := r.Active.Database, r.Standby.Database
	if primary.Primary() && (primary.Cluster != l.Cluster || primary.Timeline != l.Timeline) {
		l = Ledger{Cluster: primary.Cluster, Timeline: primary.Timeline}
	}
	if l.Cluster == "" {
		return l
	}
	l.Marks = slices.Clone(l.Marks)

	// The site may have lived, unreplicated, through any time in which we were not looking.
	if lastLook := r.Start.Add(-s.Interval); !l.Gone && lastLook.Sub(l.Watched) > s.Timeout+time.Second {
		l.lived(lastLook)
	}
	follows := l.follows(standby)
	if link := standby.Receiver; follows && link.Running && !link.Hidden && link.SenderPosition > 0 {
		l.mark(r.Start.Add(-link.Silence), link.SenderPosition)
	}
	if primary.Primary() {
		l.mark(r.Start, primary.Position)
	}
	serving := r.Active.Trigger().Health != Down
	if serving {
		l.lived(r.Start)
	}
	l.Watched, l.Gone = r.Start, !serving && !primary.Primary() && !standby.Receiver.Hears()

	if follows {
		l.Marks = l.Marks[max(0, l.reached(standby.Position)):]
	}
	if len(l.Marks) > maxMarks {
		// Dropping a mark can only make the loss look larger.
		l.Marks = slices.Delete(l.Marks, maxMarks/2, maxMarks/2+1)
	}
	return l
}

func (l *Ledger) lived(at time.Time) {
	if at.After(l.Alive) {
		l.Alive = at
	}
}

func (l *Ledger) mark(at time.Time, position uint64) {
	l.lived(at)
	if len(l.Marks) > 0 {
		last := &l.Marks[len(l.Marks)-1]
		if position == last.Position && at.After(last.At) {
			last.At = at
		}
		// A lower position is a lagging sender's account of what it has sent, and says nothing new.
		if position <= last.Position {
			return
		}
		if at.Before(last.At) {
			at = last.At
		}
	}
	l.Marks = append(l.Marks, Mark{At: at, Position: position})
}

func (l Ledger) follows(standby Database) bool {
	return standby.Reached && standby.Replica && standby.Cluster == l.Cluster
}

// reached returns the index of the newest mark at or below position, or -1.
func (l Ledger) reached(position uint64) int {
	i := len(l.Marks) - 1
	for i >= 0 && l.Marks[i].Position > position {
		i--
	}
	return i
}

// loss returns the span from the last moment that the standby is known to have in
// full to the site's last sign of life, or nil if the standby has reached no mark.
func (l Ledger) loss(standby Database) *time.Duration {
	i := l.reached(standby.Position)
	if i < 0 || !l.follows(standby) {
		return nil
	}
	return new(max(0, l.Alive.Sub(l.Marks[i].At)))
}
