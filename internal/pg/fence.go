package pg

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"failover-monitor/internal/fencemark"
)

// others selects the client sessions that are not the monitor's, as a, with their roles, as r.
const others = `
FROM pg_stat_activity a JOIN pg_roles r ON r.oid = a.usesysid
WHERE a.backend_type = 'client backend' AND NOT (a.usename = current_user AND a.application_name = '` + applicationName + `')`

// endable is true of those that we may end. Only a superuser may end a superuser's session.
const endable = `(NOT r.rolsuper OR current_setting('is_superuser')::bool)`

// loggingIn selects the processes that have begun a login, and are not yet sessions.
const loggingIn = `FROM pg_locks l WHERE locktype = 'virtualxid' AND pid IS NOT NULL
AND NOT EXISTS (SELECT FROM pg_stat_activity a WHERE a.pid = l.pid AND a.state IS DISTINCT FROM 'starting')`

// ErrLeaks is in the error of a fence that is in place, and that some client can get past.
var ErrLeaks = errors.New("the fence leaks")

// Fence stops the server from acknowledging another commit, also after a restart, and returns the
// position that covers every commit it did acknowledge. It returns that with ErrLeaks too.
//
// It has two parts, and uses as much of each as it can. The barrier makes transactions read-only by default,
// and one that asks for read-write wait for a standby that does not exist. The lock refuses new sessions.
func (s *Session) Fence(ctx context.Context) (uint64, error) {
	// The reload shows what an attempt that broke off has left in the file.
	state, err := s.configure(ctx)
	if err != nil {
		return 0, err
	}
	statements, err := state.fenceStatements()
	if err != nil {
		return 0, err
	}
	// Whatever can be done beforehand is, because from the reload on every client waits.
	writer, full := s.server.Open(ctx)
	if full == nil {
		defer writer.end()
	}
	if err := s.exec(ctx, "SELECT count(*) "+loggingIn); err != nil { // Its first run loads catalogs.
		return 0, err
	}
	if state, err = s.configure(ctx, statements...); err != nil {
		return 0, err
	}
	switch {
	case !state.Marked:
		err = errors.New("the settings did not take effect; see the server's log for an error in its configuration")
	case state.has(preload):
		err = s.lockOut(ctx, full != nil)
	default:
		err = s.endClients(ctx)
	}
	if err != nil {
		return 0, err
	}
	leak, err := s.awaitSeal(ctx)
	if err != nil {
		return 0, err
	}
	if full != nil { // A server that had no connection to spare has now.
		if writer, err = s.server.Open(ctx); err != nil {
			return 0, err
		}
		defer writer.end()
	}
	position, err := s.flush(ctx, state, writer)
	if err == nil && leak != "" {
		err = fmt.Errorf("%w: %s", ErrLeaks, leak)
	}
	return position, err
}

// fenceStatements writes what is missing of the fence. The marks go in first and out last, so that half a fence is recognised as ours.
func (s State) fenceStatements() ([]string, error) {
	records, before, err := s.records()
	if err != nil {
		return nil, err
	}
	if len(records) == 0 && s.fixed(readOnly) == "" {
		if before = "unset"; s.altered(readOnly) != nil {
			before = *s.altered(readOnly)
		}
	}
	var statements []string
	if !s.has(syncNames) && s.fixed(syncNames) == "" {
		statements = append(statements, restore(syncNames, new(`"`+fencemark.Barrier+fencemark.Record{Own: s.altered(syncNames), ReadOnly: before}.String()+`"`)))
	}
	if !s.has(preload) && s.fixed(preload) == "" {
		statements = append(statements, restore(preload, new(fencemark.Lock+fencemark.Record{Own: s.altered(preload), ReadOnly: before}.String())))
	}
	if len(records)+len(statements) == 0 {
		return nil, errors.New(s.Unfenceable)
	}
	if before != "" && !s.ReadOnly {
		statements = append(statements, restore(readOnly, new("on")))
	}
	return statements, nil
}

// endClients ends the sessions that are open now, and waits until they are gone.
func (s *Session) endClients(ctx context.Context) error {
	pids, err := value[string](ctx, s, "SELECT coalesce(array_agg(a.pid), '{}')::text "+others+" AND "+endable)
	if err != nil || pids == "{}" {
		return err
	}
	ended := "FROM pg_stat_activity WHERE pid = ANY (" + literal(pids) + "::int[])"
	if err := s.exec(ctx, "SELECT pg_terminate_backend(pid) "+ended); err != nil {
		return err
	}
	return s.await(ctx, "client sessions to end", "SELECT count(*) = 0 "+ended)
}

// lockOut ends the sessions and sees a login refused, both at once unless the server is full.
// A login that began before the reload is let in, so it waits for those and ends them too.
func (s *Session) lockOut(ctx context.Context, full bool) error {
	prove := sync.OnceValue(func() error {
		locked, err := s.server.locked(ctx)
		if err == nil && !locked {
			err = errors.New("the server still takes new sessions")
		}
		return err
	})
	if !full {
		go func() { _ = prove() }()
	}
	if err := cmp.Or(s.endClients(ctx), prove()); err != nil {
		return err
	}
	pids, err := value[string](ctx, s, "SELECT coalesce(array_agg(pid), '{}')::text "+loggingIn)
	if err == nil && pids != "{}" {
		err = s.await(ctx, "logins that were under way", "SELECT count(*) = 0 "+loggingIn+" AND pid = ANY ("+literal(pids)+"::int[])")
	}
	if err != nil {
		return err
	}
	return s.endClients(ctx)
}

// awaitSeal says how the fence leaks, or returns "". A superuser's session that has just begun gets a moment to end.
func (s *Session) awaitSeal(ctx context.Context) (leak string, err error) {
	start := time.Now()
	err = poll(ctx, "a superuser's session to end", func() (bool, error) {
		state, err := s.State(ctx)
		leak = state.leak(state.lacking, 0)
		return leak == "" || state.leak(state.lacking, settledAge) != "" || time.Since(start) > settledAge*time.Second, err
	})
	return leak, err
}

// flush makes a commit, which brings the asynchronous ones before it to disk, and returns the position after it.
func (s *Session) flush(ctx context.Context, state State, writer *Session) (uint64, error) {
	var err error
	if state.has(syncNames) {
		// The checkpointer switches the barrier on, a moment after the reload. This commit shows that it has.
		err = poll(ctx, "the fence to stop a commit", func() (bool, error) { return s.commitWaits(ctx, writer, 0) })
	} else {
		err = s.exec(ctx, commitAt("local"))
	}
	if err != nil {
		return 0, err
	}
	return value[uint64](ctx, s, "SELECT (pg_current_wal_flush_lsn() - '0/0')::bigint")
}
