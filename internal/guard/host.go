// Package guard runs beside one PostgreSQL server, and lets it take writes only while it has the lease. The rule is internal/lease.
package guard

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"failover-monitor/internal/guard/postmaster"
	"failover-monitor/internal/guard/rejoin"
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/lease"
	"failover-monitor/internal/scrub"
)

// host is what the daemon knows, and what a command can learn from its files.
type host struct {
	config          *Config
	version, bootID string
	folder          folder
	rule            *lease.Guard
	seen
	// damage is why the stored state could not be read, until the monitor has given a term again.
	damage error
}

// seen is one look at the server, and at the documents that commands write.
type seen struct {
	view     postmaster.View
	timeline int
	unread   error
	waiver   waiver
	debt     *debt
	rescued  *rejoin.Rescued
	// away is true while a rejoin or a rescue has the data of that cluster out of the server's reach.
	away        bool
	awayCluster string
	// starting and paused are the daemon's own doing.
	starting, paused bool
}

// eyes take such looks.
type eyes struct {
	dataDir string
	server  *postmaster.Server
	waivers follower[waiver]
	debts   follower[debt]
	rescues follower[rejoin.Rescued]
	last    seen
	// counted is when the timeline was read, which takes a listing of the WAL.
	counted lease.Time
}

func (e *eyes) look(f folder) seen {
	s := e.last
	// A server that cannot be seen has not been seen to stop.
	if s.view, s.unread = e.server.Look(); errors.Is(s.unread, postmaster.ErrUnseen) && e.last.view.Running {
		s.view = e.last.view
	}
	if s.view.Cluster != "" {
		s.away, s.awayCluster = false, ""
	} else if s.awayCluster, s.away = rejoin.Unfinished(e.dataDir); s.away {
		s.unread = nil
	}
	if at := now(); s.view != e.last.view || at-e.counted > time.Minute {
		s.timeline, e.counted = e.server.Timeline(), at
	}
	e.waivers.refresh(f, waiverDocument)
	e.debts.refresh(f, debtDocument)
	e.rescues.refresh(f, rejoin.RescueDocument)
	s.waiver, s.debt, s.rescued = *cmp.Or(e.waivers.value, &waiver{}), e.debts.value, e.rescues.value
	if e.waivers.err != nil {
		s.unread = cmp.Or(s.unread, fmt.Errorf("%w, so no override or disarming holds; give the command again, or remove the file", e.waivers.err))
	}
	e.last = s
	return s
}

// openHost reads the stored state, and returns the last memo too if there is one.
func openHost(c *Config, version string) (*host, *eyes, *memo, error) {
	id, err := bootID()
	if err != nil {
		return nil, nil, nil, err
	}
	h, e := &host{config: c, version: version, bootID: id, folder: folderAt(c.StateDir)}, &eyes{dataDir: c.DataDir, server: postmaster.At(c.DataDir)}
	// The memo first: one that is older than the state is not used.
	last := h.folder.readMemo(h.thisBoot)
	var times *lease.Memo
	if last != nil {
		times = &last.Memo
	}
	stored, err := load[lease.Stored](h.folder, stateDocument)
	if err == nil && stored == nil && last != nil && last.Term.Epoch != 0 {
		err = fmt.Errorf("the state file in %s has been removed", c.StateDir)
	}
	if err != nil {
		h.damage, stored = err, new(lease.Lost(c.Lease))
	}
	h.rule = lease.NewGuard(c.Site, c.Lease, rand.Uint64()>>12|1, *cmp.Or(stored, &lease.Stored{}), times, now())
	h.seen = e.look(h.folder)
	return h, e, last, nil
}

func (h *host) thisBoot() boot { return bootOf(h.bootID) }

// overridden reports whether a person's override stands.
func (h *host) overridden() bool {
	term := h.rule.Term()
	return time.Now().Before(h.waiver.Until) && (term.Epoch <= h.waiver.Epoch || term.Holder == h.config.Site)
}

func (h *host) waived(at lease.Time) lease.Waiver {
	w := lease.Waiver{Off: h.waiver.Disarmed || h.config.Mode == "observe"}
	if h.overridden() {
		w.Until = at + time.Until(h.waiver.Until)
	}
	return w
}

func (s seen) server() lease.Server {
	v := s.view
	return lease.Server{Running: v.Running, Primary: v.Primary, Quiet: v.Quiet, Starting: s.starting, Owed: s.debt != nil && s.debt.Primary == v.Primary}
}

// refusal says why the server may not take writes, or returns "".
func (h *host) refusal(at lease.Time) string {
	switch term := h.rule.Term(); {
	case h.rule.Permits(h.waived(at), at):
		return ""
	case term.Epoch == 0:
		return "the guard does not know which site has the lease, and waits to hear from the monitor"
	case term.Holder != h.config.Site:
		return "the lease has gone to " + term.Holder
	case h.rule.Waits(at):
		return "the lease is on its way here, and the other site's has yet to run out"
	}
	return "its lease has run out: neither the monitor nor the other site's guard renews it"
}

// report leaves the peer's troubles out, and adds the others to the host's own.
func (h *host) report(at lease.Time, troubles ...error) wire.Report {
	stored, times, length := h.rule.Stored(), h.rule.Memo(), h.config.Lease
	r := wire.Report{
		Site: h.config.Site, Version: h.version, Cluster: h.cluster(), Timeline: h.timeline, Role: h.role(), Server: h.condition(),
		Enforcing: h.rule.Enforces(h.waived(at), at), Waived: h.whyWaived(), Armed: stored.Armed, Overridden: h.overridden(),
		Holder: stored.Holder, Epoch: stored.Epoch, Rescue: h.rescued.Report(),
		LengthSeconds: length.Seconds(), LeaseSeconds: max(0, h.rule.Ends()-at).Seconds(), GrantSeconds: (times.Out - at).Seconds(), Grantors: []string{},
	}
	if times.Monitor-at > length/2 {
		r.Grantors = append(r.Grantors, wire.ByMonitor)
	}
	if times.Peer-at > length/2 {
		r.Grantors = append(r.Grantors, wire.ByPeer)
	}
	if r.Role == wire.Primary {
		r.Stopped = h.refusal(at)
	}
	var texts []string
	if h.damage != nil {
		texts = append(texts, h.damage.Error()+"; the guard grants nothing, and lets no primary write, until it hears from the monitor")
	}
	for _, err := range append(troubles, h.unread) {
		if err != nil {
			texts = append(texts, err.Error())
		}
	}
	r.Error = scrub.Cut(strings.Join(texts, "; "), 900)
	return r
}

func (s seen) cluster() string { return cmp.Or(s.view.Cluster, s.awayCluster) }

func (s seen) role() string {
	switch {
	case s.cluster() == "":
		return ""
	case s.view.Primary:
		return wire.Primary
	}
	return wire.Replica
}

func (s seen) condition() string {
	switch {
	case !s.view.Running:
		return wire.Stopped
	case s.paused:
		return wire.Paused
	case s.view.Stopping:
		return wire.Stopping
	}
	return wire.Running
}

func (h *host) whyWaived() string {
	switch stored := h.rule.Stored(); {
	case h.waiver.Disarmed:
		return "it was disarmed by " + h.waiver.By
	case h.config.Mode == "observe":
		return "its mode is observe"
	case stored.Observe:
		return "the monitor's mode is observe"
	case h.overridden():
		return fmt.Sprintf("%s has overridden it until %s", h.waiver.By, h.waiver.Until.UTC().Format(time.RFC3339))
	case !stored.Armed:
		return "it has never had the lease"
	}
	return ""
}
