package pg

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"
)

// signalEvery is how often promotion is requested again. A request that arrives while
// the server is trying to reconnect otherwise sleeps out wal_retrieve_retry_interval.
const signalEvery = 10 * time.Millisecond

// readerPatience is how long a promotion waits before it ends the queries that hold replay up.
const readerPatience = 200 * time.Millisecond

// CatchUp waits until the replica has received everything up to a position on a timeline.
func (s *Session) CatchUp(ctx context.Context, timeline int, position uint64) error {
	return poll(ctx, "the standby to catch up", func() (bool, error) {
		state, err := s.State(ctx)
		if err != nil || (state.Replica && state.Timeline == timeline && state.Position >= position) {
			return true, err
		}
		switch {
		case !state.Replica:
			err = errors.New("it has been promoted")
		case state.Receiver.Hears():
		case state.Timeline != timeline:
			err = fmt.Errorf("it is on timeline %d, not %d, and is not streaming", state.Timeline, timeline)
		default:
			err = fmt.Errorf("it lacks %d bytes of WAL and is not streaming", position-state.Position)
		}
		return false, err
	})
}

// AwaitPrimary waits until someone else has ended recovery.
func (s *Session) AwaitPrimary(ctx context.Context) error {
	return s.awaitPrimary(ctx, func() error { return nil })
}

// Promote ends recovery and waits until it has ended. The server first replays all
// the WAL that it holds. Only a restart of the server withdraws a request, so an error
// does not mean that the promotion will not happen.
func (s *Session) Promote(ctx context.Context) error {
	var signalled time.Time
	return s.awaitPrimary(ctx, func() error {
		if time.Since(signalled) < signalEvery {
			return nil
		}
		signalled = time.Now()
		return s.exec(ctx, "SELECT pg_promote(false)")
	})
}

func (s *Session) awaitPrimary(ctx context.Context, ask func() error) error {
	cleared := time.Now()
	return poll(ctx, "the promotion", func() (bool, error) {
		refused := ask()
		// pg_promote fails once recovery has ended, which is what we are waiting for.
		promoted, err := value[bool](ctx, s, "SELECT NOT pg_is_in_recovery()")
		if promoted {
			return true, nil
		}
		if err == nil && time.Since(cleared) >= readerPatience {
			cleared, err = time.Now(), s.EndReaders(ctx)
		}
		return false, cmp.Or(refused, err)
	})
}

// EndReaders ends the queries that hold replay up. A role without the grant waits for them instead.
func (s *Session) EndReaders(ctx context.Context) error {
	return s.exec(ctx, "SELECT pg_terminate_backend(a.pid) "+others+" AND a.xact_start IS NOT NULL AND "+
		endable+" AND pg_has_role('pg_signal_backend', 'USAGE') AND "+replayBlocked)
}
