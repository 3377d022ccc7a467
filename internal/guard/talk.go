package guard

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/lease"
	"failover-monitor/internal/listening"
)

// trialEvery is the time between write tests. A standby's guard must write before its site can take over.
const trialEvery = 30 * time.Second

// talker exchanges messages with the monitor and the peer.
type talker struct {
	*board
	errands                   *errands
	log                       *slog.Logger
	lookNow, callNow, noteNow nudge
	// turn is held from Due to Keep, and for Say. noting is held while the memo is written.
	turn, noting sync.Mutex
}

// hear takes a message in, and reports whether that has changed what the server may do.
func (t *talker) hear(m lease.Message) (news bool) {
	t.turn.Lock()
	defer t.turn.Unlock()
	defer t.noteNow.send()
	t.Lock()
	before, leased := t.rule.Stored(), t.rule.Ends() > now()+t.config.Lease/2
	due, write := t.rule.Due(m, now())
	t.Unlock()
	var err error
	if write {
		err = breaker.Save(t.folder.Breaker, stateDocument, due)
		t.set(&t.unstored, err, t.log, "cannot store the state")
	}
	t.Lock()
	defer t.Unlock()
	if err != nil {
		t.rule.Fail()
	} else if write {
		t.rule.Keep(due, now())
		t.damage = nil
	}
	t.rule.Hear(m, now())
	return t.rule.Term() != before.Term || (!leased && t.rule.Ends() > now()+t.config.Lease/2)
}

func (t *talker) say(toPeer bool) (lease.Message, wire.Report) {
	t.turn.Lock()
	defer t.turn.Unlock()
	t.Lock()
	m := t.rule.Say(toPeer, now())
	t.Unlock()
	if m.Grant != (lease.Challenge{}) && t.note() != nil {
		m.Grant = lease.Challenge{}
	}
	t.Lock()
	defer t.Unlock()
	return m, t.account()
}

func (t *talker) note() error {
	t.noting.Lock()
	defer t.noting.Unlock()
	t.Lock()
	m := memo{Boot: t.thisBoot(), Memo: t.rule.Memo(), Report: t.account()}
	t.Unlock()
	err := t.folder.writeMemo(m)
	t.set(&t.unnoted, err, t.log, "cannot write the memo")
	return err
}

func (t *talker) keepMemo(ctx context.Context) {
	for more := true; more; {
		more = t.noteNow.rest(ctx, time.Second)
		_ = t.note() // The report has it.
	}
}

func (t *talker) tryDisk(ctx context.Context) {
	for {
		err, wait := breaker.Save(t.folder.Breaker, "trial", "A write test; safe to delete."), min(trialEvery, 2*t.config.Lease)
		if err == nil {
			err = t.folder.Delete("trial")
		}
		if t.set(&t.unwritable, err, t.log, "cannot write the state folder"); !nudge(nil).rest(ctx, wait) {
			return
		}
	}
}

// settle waits a little for the server to follow the news, so that one answer can say that it has.
func (t *talker) settle(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, min(lease.Patience(t.config.Lease)/2, 500*time.Millisecond))
	defer cancel()
	for first := true; ctx.Err() == nil; first = false {
		t.Lock()
		looked, settled := t.looked, t.rule.Released() || t.rule.Term().Holder == t.config.Site
		t.Unlock()
		if settled && !first {
			return
		}
		if first {
			t.lookNow.send()
		}
		select {
		case <-looked:
		case <-ctx.Done():
		}
	}
}

// stranger says why a message from a site, about a cluster, is not for this guard.
func (t *talker) stranger(from, cluster string) error {
	t.Lock()
	defer t.Unlock()
	switch ours := t.cluster(); {
	case from == t.config.Site:
		return fmt.Errorf("both guards call themselves %s; correct site or peer in guard.toml", from)
	case cluster != "" && ours != "" && cluster != ours:
		return fmt.Errorf("the guard of %s has the PostgreSQL cluster %s, not %s; correct the address, or its data_dir", t.config.Site, ours, cluster)
	}
	return nil
}

func (t *talker) callPeer(ctx context.Context) {
	for more := true; more; more = t.callNow.rest(ctx, lease.Renewal(t.config.Lease)) {
		// The answer to the first call may hold the challenge that a second can grant.
		again, err := t.call(ctx)
		if again {
			_, err = t.call(ctx)
		}
		if ctx.Err() == nil {
			t.set(&t.peerErr, err, t.log, "cannot call the other site's guard")
		}
	}
}

func (t *talker) call(ctx context.Context) (again bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, lease.Patience(t.config.Lease))
	defer cancel()
	message, report := t.say(true)
	reply, err := t.config.peer.Call(ctx, wire.Request{Cluster: report.Cluster, Message: message})
	if err == nil {
		err = t.stranger(reply.Message.From, reply.Report.Cluster)
	}
	if err != nil {
		return false, err
	}
	if t.hear(reply.Message) {
		t.lookNow.send()
	}
	return reply.Report.Holder == reply.Report.Site, nil
}

func (t *talker) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	request, status, err := t.admit(w, r)
	if err != nil {
		http.Error(w, err.Error(), status)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	if r.URL.Path == wire.RejoinPath {
		_ = json.NewEncoder(w).Encode(t.errands.serve(w, r, request.Attempt))
		return
	}
	if request.Drained {
		t.Lock()
		t.drained = request.Message.Term
		t.Unlock()
	}
	if t.hear(request.Message) {
		t.settle(r.Context())
	}
	var reply wire.Reply
	reply.Message, reply.Report = t.say(request.Message.From != "")
	_ = json.NewEncoder(w).Encode(reply) // Any message may be lost.
}

// either holds the request of either route.
type either struct {
	wire.Request
	Attempt string `json:"attempt"`
}

func (t *talker) admit(w http.ResponseWriter, r *http.Request) (request either, status int, err error) {
	switch {
	case !listening.Bears(r, t.config.Token, t.config.SpareToken):
		w.Header().Set("Connection", "close")
		return request, http.StatusUnauthorized, errors.New("the guard refuses this token; give the monitor and both guards the same one")
	case (r.URL.Path != wire.Path && r.URL.Path != wire.RejoinPath) || r.Method != http.MethodPost:
		return request, http.StatusNotFound, errors.New("a guard takes only POST " + wire.Path + " and " + wire.RejoinPath)
	}
	err = json.NewDecoder(http.MaxBytesReader(w, r.Body, wire.MaxBody)).Decode(&request)
	if _, large := errors.AsType[*http.MaxBytesError](err); large {
		return request, http.StatusRequestEntityTooLarge, fmt.Errorf("a request has at most %d bytes", wire.MaxBody)
	}
	// A longer name would not fit the memo, and no site has one.
	if m := request.Message; err != nil || max(len(m.From), len(m.Term.Holder), len(request.To), len(request.Cluster), len(request.Attempt)) > 63 {
		return request, http.StatusBadRequest, errors.New("this is no message of failover-monitor or failover-guard")
	}
	if request.To != "" && request.To != t.config.Site {
		return request, http.StatusConflict, fmt.Errorf("this is the guard of %s, not of %s; correct the address, or site in its guard.toml", t.config.Site, request.To)
	}
	return request, http.StatusConflict, t.stranger(request.Message.From, request.Cluster)
}
