package cluster

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"sync"
	"time"
)

// askTimeout outlasts the slowest operation, which is a round and a plan.
const askTimeout = 90 * time.Second

// Handler is the leader's answer to a request from another member.
type Handler func(ctx context.Context, request []byte) (reply []byte)

var errNoReply = errors.New("the leader did not reply, and may or may not have carried the command out; see failover-monitor history")

// Ask passes a request to the leader through etcd, and waits for the reply. The request
// is under our lease, so it cannot be carried out long after we have gone.
func (n *Node) Ask(ctx context.Context, request []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	id, term := rand.Text(), n.snapshot()[leaderKey].Revision
	defer func() {
		_, _ = n.put(context.Background(), nil, Write{Key: requestPrefix + id}, Write{Key: replyPrefix + id})
	}()
	if _, err := n.put(ctx, nil, Write{requestPrefix + id, request, n.currentLease()}); err != nil {
		return nil, errors.Join(errNoReply, err)
	}
	for {
		n.mu.Lock()
		entries, updated := n.entries, n.updated
		n.mu.Unlock()
		if reply, ok := entries[replyPrefix+id]; ok {
			return reply.Value, nil
		}
		// A leader that hands over on request replies just afterwards.
		if entries[leaderKey].Revision != term {
			term = entries[leaderKey].Revision
			defer time.AfterFunc(n.Lease, cancel).Stop()
		}
		select {
		case <-updated:
		case <-ctx.Done():
			return nil, errNoReply
		}
	}
}

func (n *Node) put(ctx context.Context, guards map[string]int64, writes ...Write) (bool, error) {
	ctx, cancel := n.limit(ctx)
	defer cancel()
	ok, _, err := n.backend.Commit(ctx, guards, writes...)
	if err != nil {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.alarmsAsked = time.Time{}
	}
	return ok, err
}

// answer takes each waiting request out of etcd before serving it, so that none is served twice.
func (n *Node) answer(ctx context.Context, work *sync.WaitGroup, serve Handler) {
	term := n.Term()
	for key, request := range n.snapshot() {
		id, ok := strings.CutPrefix(key, requestPrefix)
		if !ok || term == 0 {
			continue
		}
		if claimed, _ := n.put(ctx, map[string]int64{leaderKey: term, key: request.Revision}, Write{Key: key}); claimed {
			work.Go(func() { _, _ = n.put(ctx, nil, Write{replyPrefix + id, serve(ctx, request.Value), request.Lease}) }) // The asker times out.
		}
	}
}
