package pg

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

// commitAt makes a commit that waits for WAL and synchronous standbys exactly as a client's
// does at that level, and needs no table. txid_current() would commit without waiting.
func commitAt(level string) string {
	return "BEGIN READ WRITE; SET LOCAL synchronous_commit = " + literal(level) + "; SELECT pg_logical_emit_message(true, 'failover-monitor', ''); COMMIT"
}

// standbyGrace is how long a commit may wait on a standby that is connected.
const standbyGrace = 3 * time.Second

// CanCommit makes a real commit. It reports false if the commit waits for a
// synchronous standby that does not come.
func (s *Session) CanCommit(ctx context.Context) (bool, error) {
	state, err := s.State(ctx)
	if err != nil {
		return false, err
	}
	// Names that cannot be dropped are no matter on a server whose commits do not wait.
	if state.SyncNames == "" || (state.fixed(syncNames) != "" && !waits(state.settings[syncCommit].Value)) {
		return true, s.exec(ctx, commitAt("local"))
	}
	if len(state.Replicas) == 0 {
		return false, nil
	}
	writer, err := s.server.Open(ctx)
	if err != nil {
		return false, err
	}
	defer writer.end()
	stuck, err := s.commitWaits(ctx, writer, standbyGrace)
	return !stuck, err
}

// commitWaits commits on writer, a second session, and reports whether that commit was
// still waiting for a standby after grace. It ends the waiting session instead of
// cancelling the wait, which the server would report as a success.
func (s *Session) commitWaits(ctx context.Context, writer *Session, grace time.Duration) (bool, error) {
	pid := writer.conn.PgConn().PID()

	var wg sync.WaitGroup
	defer wg.Wait()
	writing, stop := context.WithCancel(ctx)
	defer stop()
	finished := make(chan error, 1)
	wg.Go(func() {
		_, err := writer.conn.Exec(writing, commitAt("on"))
		finished <- explain(err)
	})

	start, stuck := time.Now(), false
	err := poll(ctx, "a commit", func() (bool, error) {
		select {
		case err := <-finished:
			return true, err
		default:
		}
		waiting, err := value[bool](ctx, s, fmt.Sprintf("SELECT count(*) > 0 FROM pg_stat_activity WHERE pid = %d AND wait_event = 'SyncRep'", pid))
		stuck = waiting && time.Since(start) >= grace
		return stuck, err
	})
	if stuck {
		err = s.exec(ctx, fmt.Sprintf("SELECT pg_terminate_backend(%d)", pid))
	}
	return stuck, err
}

// DropSyncNames empties synchronous_standby_names.
func (s *Session) DropSyncNames(ctx context.Context) error {
	state, err := s.configure(ctx, restore(syncNames, new("")))
	if err == nil && state.SyncNames != "" {
		err = errors.New(cmp.Or(state.fixed(syncNames), syncNames+" did not change"))
	}
	return err
}
