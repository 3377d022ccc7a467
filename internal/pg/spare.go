package pg

import (
	"context"
	"sync"
	"time"
)

// spareLife is how long after its login a connection may be used again. That spans the way
// from a round to the promotion, and is too short for the name to have come to mean another server.
const spareLife = 2 * time.Second

// spare keeps the last connection for a moment. A login takes several round trips, and the
// first query of a new session reads the catalogs; together they cost as much as a promotion.
type spare struct {
	mu      sync.Mutex
	session *Session
}

func (s *spare) swap(session *Session) *Session {
	s.mu.Lock()
	defer s.mu.Unlock()
	session, s.session = s.session, session
	return session
}

// take returns the kept session if it still answers, or nil.
func (s *spare) take(ctx context.Context) *Session {
	session := s.swap(nil)
	if session != nil && session.conn.Ping(ctx) != nil {
		session.end()
		return nil
	}
	return session
}

// keep takes over a session that its user is done with. One that came past the lock would not see it lifted.
func (s *spare) keep(session *Session) {
	left := spareLife - time.Since(session.opened)
	if left <= 0 || session.past || session.conn.IsClosed() || session.conn.PgConn().TxStatus() != 'I' {
		session.end()
		return
	}
	if old := s.swap(session); old != nil {
		old.end()
	}
	time.AfterFunc(left, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.session == session {
			s.session = nil
			session.end()
		}
	})
}

// Warm leaves a new connection that has read the catalogs; a kept one could expire
// just before it is needed. The next Sample reports any failure.
func (s *Server) Warm(ctx context.Context) {
	if old := s.spare.swap(nil); old != nil {
		old.end()
	}
	s.Sample(ctx)
}
