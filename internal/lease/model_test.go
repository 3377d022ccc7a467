package lease

import "time"

// site is a guard's process, its disk and its server.
type site struct {
	guard   *Guard
	length  time.Duration
	disk    Stored
	damaged bool
	memo    *Memo
	// looked is when the guard last did, and ends is the end of its longest lease, by its own clock.
	looked, ends time.Duration

	server           Server
	paused, stopping bool
	// promoteAt is when a promotion that was asked for happens, or zero. changeAt is when a start or a shutdown goes a step on.
	promoteAt, changeAt time.Duration
}

func (s *site) writes() bool {
	return s.server.Running && s.server.Primary && !s.server.Quiet && !s.paused
}

func (s *site) halt() {
	s.server.Running, s.server.Quiet, s.server.Starting, s.paused, s.stopping, s.promoteAt = false, false, false, false, false, 0
}

func (s *site) step(w *world, i int) {
	s.serve(w, i)
	p, now := &w.parties[i], w.clock(i)
	if !p.up && w.now >= p.down {
		stored := s.disk
		if s.damaged {
			stored = Lost(s.length)
		}
		p.up, s.guard = true, NewGuard(names[i], s.length, w.Uint64()|1, stored, s.memo, now)
	}
	if !w.runs(i) {
		return
	}
	s.obey(w, i, s.guard.Look(s.server, Waiver{}, now))
	if s.looked, s.ends = w.now, max(s.ends, s.guard.Ends()); w.now >= p.next {
		p.next = w.now + Renewal(s.length)
		s.say(w, packet{from: i, to: 1 - i, request: true})
	}
}

// serve is the server by itself. A shutdown may hang for any time.
func (s *site) serve(w *world, i int) {
	switch due := w.now >= s.changeAt; {
	case s.paused:
	case s.promoteAt != 0 && w.now >= s.promoteAt && !s.server.Quiet:
		w.note("%s is promoted", names[i])
		s.server.Primary, s.promoteAt = true, 0
		if w.promotions++; w.head.moving && w.head.to == i {
			w.head.moving, w.newest = false, i
		}
	case s.server.Starting && due:
		s.server.Running, s.server.Starting, s.server.Owed = true, false, false
	case s.server.Quiet && due:
		s.halt()
	case s.stopping && due:
		s.server.Quiet, s.changeAt = true, w.now+w.between(0, length/2)
	}
}

func (s *site) obey(w *world, i int, order Order) {
	if order != Nothing && (order != Stop || !s.stopping) && (order != Pause || !s.paused) {
		w.note("%s: order %d", names[i], order)
	}
	switch order {
	case Pause, Resume:
		s.paused = order == Pause && (s.server.Running || s.server.Starting)
	case Stop:
		if !s.stopping && s.server.Running {
			s.stopping, s.changeAt = true, w.now+w.between(0, []time.Duration{length / 20, 2 * length}[w.IntN(2)])
			if s.guard.holds() {
				w.lapses++
			}
		}
		s.paused, s.server.Owed = false, true
	case Kill:
		s.halt()
		s.server.Owed = true
	case Start:
		s.halt()
		s.server.Starting, s.changeAt = true, w.now+w.between(0, length/4)
	}
}

func (s *site) say(w *world, p packet) {
	p.Message = s.guard.Say(p.to != monitor, w.clock(p.from))
	if p.Grant.Life != 0 || w.chance(500) {
		s.memo = new(s.guard.Memo())
	}
	w.send(p)
}

func (s *site) receive(w *world, p packet) {
	now := w.clock(p.to)
	if due, write := s.guard.Due(p.Message, now); write {
		if w.write(p.to, func() { s.disk, s.damaged = due, false }) {
			w.note("%s stores %+v", names[p.to], due)
			s.guard.Keep(due, now)
		} else if s.guard.Fail(); !w.parties[p.to].up {
			return
		}
	}
	if s.guard.Hear(p.Message, now); p.request {
		s.say(w, packet{from: p.to, to: p.from, process: p.process})
	}
}

// reboot takes the machine's clock, memo and server. A replica starts by itself, and a primary is refused its permit.
func (w *world) reboot(i int, span time.Duration) {
	s := &w.sites[i]
	w.note("%s reboots", names[i])
	w.crash(i, span)
	s.halt()
	s.ends = 0
	s.memo, s.server.Running, s.server.Owed, w.parties[i].offset = nil, !s.server.Primary, s.server.Primary, time.Second-w.now
}

// rebuild makes an old primary a replica.
func (w *world) rebuild() {
	if old := &w.sites[1-w.newest]; old.server.Primary {
		w.note("%s is rebuilt", names[1-w.newest])
		old.halt()
		old.server = Server{Running: true}
	}
}

// head is the monitor, with its run. A new leader of a cluster is a restart of it.
type head struct {
	monitor *Monitor
	disk    Record
	process int
	heard   [2]Message
	// moving is true while a run takes the lease to the site called to. With asked, it may have told that site to promote.
	moving, asked bool
	to            int
}

func (h *head) step(w *world) {
	p, now := &w.parties[monitor], w.clock(monitor)
	if !p.up && w.now >= p.down {
		p.up, h.monitor, h.heard = true, NewMonitor(h.disk, now), [2]Message{}
		h.process++
	}
	if !w.runs(monitor) {
		return
	}
	want, seen := names[w.newest], h.heard[0].Term
	if h.heard[1].Term.After(seen) {
		seen = h.heard[1].Term
	}
	if h.moving {
		want = names[h.to]
	}
	both := h.heard[0].From != "" && h.heard[1].From != ""
	switch recovered, found := h.monitor.Recover(h.heard[0].Term, h.heard[1].Term, length, uint64(w.now)); {
	case h.monitor.Term().Epoch == 0 && both && found:
		h.store(w, recovered)
	case h.monitor.Term().Epoch == 0 && !both && (!h.moving || h.heard[h.to].From == ""):
	case h.monitor.Term().Holder != want:
		h.store(w, h.monitor.Hand(want, seen, length, uint64(w.now)))
	}
	if p.up && w.now >= p.next {
		p.next = w.now + Renewal(length)
		h.say(w, 0)
		h.say(w, 1)
	}
}

func (h *head) say(w *world, to int) {
	w.send(packet{Message: h.monitor.Say(names[to], h.heard[to].Ask.Life), from: monitor, to: to, request: true, process: h.process})
}

func (h *head) store(w *world, r Record) {
	if w.write(monitor, func() { h.disk = r }) {
		w.note("the monitor stores %+v", r)
		h.monitor.Keep(r, w.clock(monitor))
	} else {
		h.monitor.Fail()
	}
}

func (h *head) receive(w *world, p packet) {
	if p.process != h.process {
		return
	}
	now := w.clock(monitor)
	if due, write := h.monitor.Due(p.Message, now); write {
		if h.store(w, due); !w.parties[monitor].up {
			return
		}
	}
	if h.monitor.Hear(p.Message, now); w.chance(500) {
		h.say(w, p.from)
	}
	h.heard[p.from] = p.Message
	// The run promotes a site that has the lease, and whose guard has seen that.
	s := &w.sites[h.to]
	if h.moving && w.runs(h.to) && s.guard.Term() == h.monitor.Term() && s.guard.promotable && s.guard.Permits(Waiver{}, w.clock(h.to)) &&
		s.server.Running && !s.stopping && s.promoteAt == 0 && w.chance(300) {
		w.note("%s is told to promote", names[h.to])
		h.asked, s.promoteAt = true, w.now+w.between(1, length/2)
	}
}

// steer begins a run or drops it. Removing the breaker file drops even one that has asked for the promotion.
func (h *head) steer(w *world) {
	if !h.moving {
		h.begin(w)
	} else if w.chance(300) && (!h.asked || w.runs(h.to)) {
		h.drop(w)
	}
}

func (h *head) begin(w *world) {
	if other := 1 - w.newest; !w.sites[other].server.Primary {
		w.note("a run to %s begins", names[other])
		h.moving, h.asked, h.to = true, false, other
	}
}

func (h *head) drop(w *world) {
	w.note("the run is dropped")
	w.drops++
	h.moving, w.strayed = false, w.strayed || h.asked
}
