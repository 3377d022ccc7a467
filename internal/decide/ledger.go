package decide

import (
	"fmt"
	"slices"
	"time"
)

// maxMarks bounds the ledger while the standby lags.
const maxMarks = 64

// Ledger records how far the primary had written at which times. WAL that never
// arrived cannot be seen from the standby, so this is the only measure of loss.
type Ledger struct {
	// Site, Cluster and Timeline name the history that the positions belong to.
	Site     string `json:"site,omitempty"`
	Cluster  string `json:"cluster"`
	Timeline int    `json:"timeline"`
	// Marks rise in time and position. Only the newest that the standby has reached is kept before those it has not.
	Marks []Mark `json:"marks"`
	// Alive is the latest time at which the site is known, or must be assumed, to have taken writes.
	Alive time.Time `json:"alive"`
	// Watched is when the last believable round began, and Gone whether it found no sign of life.
	Watched time.Time `json:"watched"`
	Gone    bool      `json:"gone"`
	// Followed is the standby's position when it was last seen in this history, or zero. Without
	// a receiver, a standby shows its earlier timeline until its next restart point.
	Followed uint64 `json:"followed,omitempty"`
	// Stray is the position of a standby that holds WAL which the primary, on the same timeline, does not.
	Stray uint64 `json:"stray,omitempty"`
}

// Mark says that everything written before At lies at or below Position.
type Mark struct {
	At       time.Time `json:"at"`
	Position uint64    `json:"position"`
}

// after returns the ledger with one more believable round in it.
func (l Ledger) after(s Settings, r Round) Ledger {
	primary, standby := r.Active.Database, r.Standby.Database
	if primary.Primary() {
		l = l.of(r.Active.Name, primary)
	}
	if l.Cluster == "" {
		return l
	}
	l.Marks = slices.Clone(l.Marks)
	l.track(primary, standby)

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
	if serving || (primary.Answered && !primary.Closed) {
		l.lived(r.Start)
	}
	l.Watched, l.Gone = r.Start, !serving && !primary.Alive() && !standby.Receiver.Hears()

	if follows {
		l.Marks = l.Marks[max(0, l.reached(standby.Position)):]
	}
	if len(l.Marks) > maxMarks {
		// Dropping a mark can only make the loss look larger.
		l.Marks = slices.Delete(l.Marks, maxMarks/2, maxMarks/2+1)
	}
	return l
}

// of returns the ledger of the primary's history, which is a new one if that has changed.
func (l Ledger) of(site string, primary Database) Ledger {
	fresh := Ledger{Site: site, Cluster: primary.Cluster, Timeline: primary.Timeline}
	switch l.Site = site; {
	case primary.Cluster != l.Cluster || primary.Timeline != l.Timeline:
		return fresh
	// A restored snapshot goes back without a new timeline. These positions are from earlier rounds.
	case primary.Position < l.Followed:
		fresh.Stray = l.Followed
		return fresh
	case len(l.Marks) > 0 && primary.Position < l.Marks[len(l.Marks)-1].Position:
		fresh.Stray = l.Stray
		return fresh
	}
	return l
}

// track notes whether the standby is in this history.
func (l *Ledger) track(primary, standby Database) {
	if !standby.Reached {
		return
	}
	current := standby.Replica && standby.Cluster == l.Cluster && standby.Timeline == l.Timeline
	switch {
	case current && l.Stray > 0 && primary.Primary() && standby.Position > primary.Position && !standby.Receiver.Running:
		l.Stray = max(l.Stray, standby.Position)
	case current && standby.Receiver.Running && (standby.Position < l.Stray || standby.Replayed > l.Stray):
		l.Stray = 0 // It has been rebuilt: it could not replay the primary's WAL after its own.
	}
	switch {
	case current && l.Stray == 0:
		l.Followed = standby.Position
	case standby.Receiver.Running || !standby.Replica:
		l.Followed = 0
	}
}

// apart says how a replica's history is not the primary's, or returns "" if it is or nothing is known.
func (l Ledger) apart(standby Database) string {
	switch {
	case l.Cluster == "":
	case standby.Cluster != l.Cluster:
		return fmt.Sprintf("belongs to another cluster (%s, not %s)", standby.Cluster, l.Cluster)
	case standby.Timeline > l.Timeline:
		return fmt.Sprintf("has diverged: it is on timeline %d and the primary on %d", standby.Timeline, l.Timeline)
	case standby.Timeline < l.Timeline && l.Followed == 0:
		return fmt.Sprintf("is on timeline %d, and has not followed the primary to timeline %d", standby.Timeline, l.Timeline)
	case l.Stray > 0:
		return "has diverged: it is ahead of the primary, which must have been restored"
	}
	return ""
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
	return standby.Reached && standby.Replica && l.Cluster != "" && l.apart(standby) == ""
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
