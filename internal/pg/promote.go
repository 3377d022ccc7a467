package pg

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// signalEvery is how often promotion is requested again. A request that arrives while
// the server is trying to reconnect otherwise sleeps out wal_retrieve_retry_interval.
const signalEvery = 20 * time.Millisecond

// CatchUp waits until the replica has received everything up to position.
func (s *Session) CatchUp(ctx context.Context, position uint64) error {
	return poll(ctx, "the standby to catch up", func() (bool, error) {
		state, err := s.State(ctx)
		if err != nil {
			return false, err
		}
		if state.Position < position && !state.Receiver.Hears() {
			return false, fmt.Errorf("it lacks %d bytes of WAL and is not streaming", position-state.Position)
		}
		return state.Position >= position, nil
	})
}

// AwaitPrimary waits until someone else has ended recovery.
func (s *Session) AwaitPrimary(ctx context.Context) error {
	return s.await(ctx, "the promotion", "SELECT NOT pg_is_in_recovery()")
}

// Promote ends recovery and waits until it has ended. The server first replays all
// the WAL that it holds. A request cannot be withdrawn, so an error does not mean
// that the promotion will not happen.
func (s *Session) Promote(ctx context.Context) error {
	var signalled time.Time
	return poll(ctx, "the promotion", func() (bool, error) {
		var refused error
		if time.Since(signalled) >= signalEvery {
			signalled, refused = time.Now(), s.exec(ctx, "SELECT pg_promote(false)")
		}
		// pg_promote fails once recovery has ended, which is what we are waiting for.
		promoted, err := value[bool](ctx, s, "SELECT NOT pg_is_in_recovery()")
		if promoted {
			return true, nil
		}
		return false, errors.Join(refused, err)
	})
}
