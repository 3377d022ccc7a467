package seat

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/cluster"
	"failover-monitor/internal/monitor/estate"
	"failover-monitor/internal/monitor/record"
)

const (
	pagesDocument = "pages"
	memberPrefix  = "member/"
	// patience is how long a cluster may lack a leader or a voter before it pages.
	patience = time.Minute
)

// MemberKey is the key of a page that is one member's own. Members never resolve each other's.
func MemberKey(member, key string) string { return memberPrefix + member + "/" + key }

func leaders(key string) bool { return !strings.HasPrefix(key, memberPrefix) }

type etcd struct {
	node   *cluster.Node
	outbox *alert.Outbox
	log    *slog.Logger
	clean  func(string) string
	mirror mirror
	voters ailments

	// term is not zero while this monitor leads, and led is when it last knew of a leader.
	term atomic.Int64
	led  time.Time
	// stamp is the shared state as it was last read. Each round clears it, to notice a change to the breaker file.
	stamp [3]int64
	round time.Time
	// shared is the open pages as they were last written to etcd.
	shared string
	// shown is the leader's, as they were at the stamp shownAt.
	shown   []alert.Message
	shownAt [3]int64
}

func newEtcd(node *cluster.Node, local *breaker.Breaker, outbox *alert.Outbox, log *slog.Logger, clean func(string) string) *etcd {
	s := &etcd{node: node, outbox: outbox, log: log, clean: clean, led: time.Now(), mirror: mirror{node: node, local: local, store: local.On(node), log: log}}
	// What our last process had open or had yet to send may be out of date. If it still stands, whoever leads sends it.
	if node.Part != cluster.Reader && (outbox.Queued(leaders) || len(outbox.Handovers(leaders)) > 0) && node.Sync(context.Background()) == nil {
		s.leavePages()
	}
	return s
}

func (s *etcd) Store() *breaker.Breaker { return s.mirror.store }

func (s *etcd) Join(changed func(), serve cluster.Handler) func() {
	if s.node.Part == cluster.Reader {
		return func() {}
	}
	ctx, stop := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		s.node.Run(ctx, changed, serve)
	}()
	return func() { stop(); <-done }
}

// look returns the cluster, and why no member can act as far as this one knows, or "".
func (s *etcd) look() (view cluster.View, unled string) {
	view = s.node.View()
	switch view.Error = s.clean(view.Error); {
	case view.Error != "":
		return view, "this member cannot use etcd (" + view.Error + ")"
	case view.Leader == "":
		return view, "the cluster has no leader"
	}
	return view, ""
}

func (s *etcd) Catch(active string, busy bool) (news News) {
	view, unled := s.look()
	if unled == "" {
		s.led = time.Now()
	}
	term := s.node.Term()
	if news.Lead = s.term.Swap(term) != term; news.Lead {
		s.log.Warn("leadership", "leading", term != 0, "leader", view.Leader, "etcd_error", view.Error)
		if term != 0 {
			s.adoptPages()
		}
	}
	if view.Error != "" {
		return news
	}
	if term != 0 && !busy {
		s.mirror.adopt(view, active)
	}
	if stamp := s.node.Stamp(); stamp != s.stamp {
		s.stamp, news.State = stamp, true
		s.mirror.follow()
	}
	return news
}

func (s *etcd) View() View {
	all, unled := s.look()
	view := View{
		Leader: all.Leader, Unled: unled, Leaderless: unled != "" && time.Since(s.led) >= patience,
		Member: s.node.Member, Own: MemberKey(s.node.Member, ""), Voters: s.voters.lasting(), Cluster: &all,
	}
	// One that has just handed over no longer leads, although it has yet to catch up.
	if term := s.term.Load(); term == s.node.Term() {
		view.Term, view.Leads = term, term != 0
	}
	if !view.Leads && unled == "" {
		view.Pages = s.leadersPages()
	}
	return view
}

// leadersPages decodes them only when the shared state has changed, since every snapshot asks.
func (s *etcd) leadersPages() []alert.Message {
	if stamp := s.node.Stamp(); stamp != s.shownAt {
		s.shownAt, s.shown = stamp, nil
		for _, page := range s.storedPages() {
			s.shown = append(s.shown, page.Message)
		}
	}
	return s.shown
}

func (s *etcd) Proof() func(context.Context) error {
	term := s.term.Load()
	return func(ctx context.Context) error { return s.node.Prove(ctx, term) }
}

func (s *etcd) Forward(ctx context.Context, request []byte) ([]byte, bool, error) {
	// A process that has just started, or an election, needs a moment.
	for deadline := time.Now().Add(s.node.Lease / 2); ; time.Sleep(20 * time.Millisecond) {
		_, unled := s.look()
		term := s.term.Load()
		if s.node.Term() != term {
			unled = "the lead is changing hands"
		}
		switch {
		case unled == "" && term != 0:
			return nil, true, nil
		case unled == "":
			reply, err := s.node.Ask(ctx, request)
			return reply, false, err
		case time.Now().After(deadline) || ctx.Err() != nil:
			return nil, false, Refusal(fmt.Sprintf("nothing was changed: %s. To fail over without the cluster, see runbooks/cluster.md", unled))
		}
	}
}

// Active asks etcd, and fails if it cannot know, so that no member ever contradicts another.
func (s *etcd) Active(ctx context.Context, e *estate.Estate, believed string) (string, error) {
	if err := s.node.Sync(ctx); err != nil {
		return believed, err
	}
	if s.mirror.pending() {
		return believed, errors.New("a member's breaker is latched, and the cluster has yet to take that over")
	}
	return record.Read(s.Store(), e).ActiveIn(e), nil
}

func (s *etcd) SharePages() {
	if s.term.Load() != 0 {
		pages := s.outbox.Handovers(leaders)
		if text := fmt.Sprint(pages); text != s.shared && breaker.Save(s.Store(), pagesDocument, pages) == nil {
			s.shared = text
		}
	} else if _, unled := s.look(); unled == "" && s.node.Term() == 0 {
		s.leavePages()
	}
}

// leavePages keeps this member from opening or closing a page behind the leader's back.
func (s *etcd) leavePages() {
	if s.outbox.Forget(leaders); s.outbox.Queued(leaders) {
		s.outbox.Spare(s.storedPages())
	}
}

func (s *etcd) storedPages() []alert.Handover {
	pages, _ := breaker.Load[[]alert.Handover](s.Store(), pagesDocument) // What still stands is raised again.
	return pages
}

// adoptPages sends the last leader's pages again, because it may have resolved one just before it
// went. Only a run's announcement is spared: once resolved, that is never raised again.
func (s *etcd) adoptPages() {
	pages := s.storedPages()
	for i, page := range pages {
		id, ofRun := strings.CutPrefix(page.Key, "run/")
		pages[i].Delivered = page.Delivered && ofRun && record.RunID.MatchString(id)
	}
	s.shared = ""
	s.outbox.Forget(leaders)
	s.outbox.Adopt(pages)
}
