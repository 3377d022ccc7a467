package pg

import (
	"context"
	"fmt"
	"sync"
	"time"
)

// commitStatement makes a commit that waits for WAL and synchronous standbys exactly as
// a client's does, and needs no table. txid_current() would commit without waiting.
const commitStatement = "BEGIN READ WRITE; SELECT pg_logical_emit_message(true, 'failover-monitor', ''); COMMIT"

// standbyGrace is how long a commit may wait on a standby that is connected.
const standbyGrace = 3 * time.Second

// CanCommit makes a real commit. It reports false if the commit waits for a
// synchronous standby that does not come.
func (s *Session) CanCommit(ctx context.Context) (bool, error) {
	state, err := s.State(ctx)
	if err != nil {
		return false, err
	}
	if state.SyncNames == "" {
		return true, s.exec(ctx, commitStatement)
	}
	connected, err := value[bool](ctx, s, "SELECT count(*) > 0 FROM pg_stat_replication")
	if err != nil || !connected {
		return false, err
	}
	writer, err := s.server.Open(ctx)
	if err != nil {
		return false, err
	}
	defer writer.end()
	waits, err := s.commitWaits(ctx, writer, standbyGrace)
	return !waits, err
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
		_, err := writer.conn.Exec(writing, commitStatement)
		finished <- explain(err)
	})

	start, waits := time.Now(), false
	err := poll(ctx, "a commit", func() (bool, error) {
		select {
		case err := <-finished:
			return true, err
		default:
		}
		waiting, err := value[bool](ctx, s, fmt.Sprintf("SELECT count(*) > 0 FROM pg_stat_activity WHERE pid = %d AND wait_event = 'SyncRep'", pid))
		waits = waiting && time.Since(start) >= grace
		return waits, err
	})
	if waits {
		err = s.exec(ctx, fmt.Sprintf("SELECT pg_terminate_backend(%d)", pid))
	}
	return waits, err
}

// DropSyncNames empties synchronous_standby_names.
func (s *Session) DropSyncNames(ctx context.Context) error {
	return s.configure(ctx, "", false, "ALTER SYSTEM SET synchronous_standby_names = ''")
}
