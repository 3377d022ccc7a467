package lease

// Server is what a guard sees of its PostgreSQL.
type Server struct {
	Running bool
	// Primary is true if it takes writes, or would once it has started.
	Primary bool
	// Quiet is true once a shutdown has ended every session, although its checkpoint may go on.
	Quiet bool
	// Starting is true from an order to Start until the server shows, or that has failed.
	Starting bool
	// Owed is true if the guard has stopped it, or kept it from starting, and it has the same role as then.
	Owed bool
}

// Waiver is what people have said.
type Waiver struct {
	// Off is true if the guard is disarmed, or its own mode is observe.
	Off bool
	// Until is when an override ends, or zero.
	Until Time
}

// Order is what to do to the server now. It is repeated until it has had its effect.
type Order int

// The orders.
const (
	Nothing Order = iota
	// Pause freezes every process of the server, and Resume lets them go on.
	Pause
	Resume
	// Stop is a fast shutdown, of a paused server too, and Kill ends every process at once.
	Stop
	Kill
	Start
)

// watch is what a guard remembers of its server.
type watch struct {
	// looked is when it last did, and awake is since when it has looked without a gap.
	looked, awake Time
	// limit is when a server that may not write is killed.
	limit Time
	// exposed is true if the server could acknowledge a write. still is true if it could not, or may, by a look under this term.
	exposed, still bool
	// promotable is true of a replica that has had the lease. It may have been told to promote, and only a restart takes that back.
	promotable bool
	paused     bool
}

// Enforces reports whether the guard would stop a server that has no lease.
func (g *Guard) Enforces(w Waiver, now Time) bool {
	return g.armed && !g.observe && !w.Off && now >= w.Until
}

// Permits reports whether the server may take writes now.
func (g *Guard) Permits(w Waiver, now Time) bool {
	return !g.Enforces(w, now) || now < g.Ends()-2*Margin(g.length)
}

// Look judges the server. It must be called several times in each Margin.
func (g *Guard) Look(s Server, w Waiver, now Time) Order {
	margin := Margin(g.length)
	if now-g.looked > margin {
		g.awake = now
	}
	enforces, permitted := g.Enforces(w, now), g.Permits(w, now)
	alive := (s.Running && !s.Quiet) || s.Starting
	g.promotable = alive && !s.Primary && enforces && (g.promotable || g.Ends() != 0 && permitted)
	g.looked, g.exposed = now, alive && (s.Primary || g.promotable)
	g.still = !g.exposed || !enforces
	if permitted {
		if g.limit = now + 2*margin; enforces {
			g.limit = min(g.limit, g.Ends()-margin)
		}
	}

	if permitted || !g.exposed {
		// Disarming starts nothing: the other site may have taken over.
		due := !s.Primary || now < g.Ends()-2*margin || now < w.Until
		return g.allow(s.Owed && due && !alive)
	}
	return g.forbid(now)
}

func (g *Guard) allow(start bool) Order {
	switch {
	case g.paused:
		g.paused = false
		return Resume
	case start:
		return Start
	}
	return Nothing
}

func (g *Guard) forbid(now Time) Order {
	// A guard that was not running could not ask for a lease. It gets the time to, in which nothing is acknowledged.
	deposed := g.record.Epoch != 0 && !g.holds() && now < g.limit
	if now-g.awake < 2*Patience(g.length) && !deposed {
		g.paused = true
		return Pause
	}
	if g.paused = false; now < g.limit {
		return Stop
	}
	return Kill
}
