package simulation

import (
	"fmt"
	"strings"
	"sync"
	"time"

	"failover-monitor/internal/alert"
)

const (
	interval        = 20 * time.Second
	timeout         = 5 * time.Second
	maxDataLoss     = time.Minute
	receiverTimeout = time.Minute
	retry           = 5 * time.Second
	tick            = 250 * time.Millisecond

	latchPath = "/etc/latch"
	stateDir  = "/state"
)

// world is the truth. A position in the WAL is the time of the write.
type world struct {
	schedule
	start time.Time

	mu    sync.Mutex
	clock time.Duration // how far the databases have been advanced
	// East's database.
	written time.Duration
	fenced  bool
	// West's database.
	received, heard time.Duration
	linked          bool
	promoteAt       time.Duration // when a requested promotion finishes, or 0
	westFenced      bool
	blocked         bool // synchronous_standby_names has no standby

	dns      string
	scaledAt time.Duration // 0 until west is scaled up
	files    map[string][]byte
	pages    map[string]alert.Message
	writes   int
	warmed   []string // each early login's site and time
	// etcd is nil for a single monitor.
	etcd *etcd

	oracle
	trace      []string
	violations []string
}

func newWorld(s schedule) *world {
	return &world{
		schedule: s, start: time.Now(), linked: true, blocked: s.syncNames, dns: "east",
		oracle: oracle{rounds: map[string][]*told{}, votes: map[string][]*told{}, lastLife: map[string]time.Duration{}},
		files:  map[string][]byte{}, pages: map[string]alert.Message{},
	}
}

func (w *world) now() time.Duration { return time.Since(w.start) }

func (w *world) has(kinds ...trouble) bool { return w.at(w.now(), kinds...) }

func (w *world) promoted() bool { return w.promoteAt > 0 && w.now() >= w.promoteAt }

// lock takes the world, with the databases brought up to date.
func (w *world) lock() (unlock func()) {
	w.mu.Lock()
	for ; w.clock+tick <= w.now(); w.clock += tick {
		now := w.clock + tick
		if !w.idle && !w.fenced && !w.at(now, siteCrash, siteVanish, recovering) {
			w.written = now
		}
		switch {
		case w.promoteAt > 0, w.at(now, westLost):
			w.linked = false
		case w.at(now, siteVanish, linkSilent):
			w.linked = w.linked && now-w.heard < receiverTimeout
		case w.at(now, siteCrash, linkClosed, recovering), w.at(now, linkBlinks) && now%(3*retry) < retry:
			w.linked = false
		case !w.linked || w.received < w.written || now-w.heard >= receiverTimeout/2:
			w.linked, w.received, w.heard = true, w.written, now
		}
	}
	return w.mu.Unlock
}

func (w *world) note(format string, args ...any) {
	w.trace = append(w.trace, fmt.Sprintf("%9.3fs ", w.now().Seconds())+fmt.Sprintf(format, args...))
}

func (w *world) violate(format string, args ...any) {
	w.violations = append(w.violations, fmt.Sprintf("at %s: ", w.now())+fmt.Sprintf(format, args...))
}

func (w *world) urgentPage() bool {
	for _, page := range w.pages {
		if page.Urgent {
			return true
		}
	}
	return false
}

func (w *world) paged(part string) bool {
	for key := range w.pages {
		if strings.Contains(key, part) {
			return true
		}
	}
	return false
}
