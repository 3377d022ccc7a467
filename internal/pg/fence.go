package pg

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
)

// fencePrefix begins a quoted standby name that no standby can have, because an
// application_name ends at 63 bytes. The rest of the name is the previous setting in
// hex, so that lifting the fence needs no state of ours.
const fencePrefix = `"failover_monitor_fence__no_standby_can_have_a_name_as_long_as_this__`

// otherClients selects the sessions that the fence ends. Only a superuser may end a
// superuser's session; its commits wait for the absent standby like anyone's.
const otherClients = `
FROM pg_stat_activity a JOIN pg_roles r ON r.oid = a.usesysid
WHERE a.backend_type = 'client backend'
  AND NOT (a.usename = current_user AND a.application_name = '` + applicationName + `')
  AND (NOT r.rolsuper OR current_setting('is_superuser')::bool)`

// Fence connects and fences the server.
func (s *Server) Fence(ctx context.Context) error {
	session, err := s.Open(ctx)
	if err != nil {
		return err
	}
	defer session.Close()
	_, err = session.Fence(ctx)
	return err
}

// Fence stops the server from acknowledging another durable commit, also after a
// restart, and returns the position that covers every commit it did acknowledge.
//
// Transactions become read-only by default. One that asks for read-write waits for
// ever on a synchronous standby that does not exist.
func (s *Session) Fence(ctx context.Context) (uint64, error) {
	state, err := s.State(ctx)
	if err != nil {
		return 0, err
	}
	names := state.SyncNames
	if !state.Marked() {
		names = fencePrefix + hex.EncodeToString([]byte(names)) + `"`
	}
	// Whatever can be done beforehand is, because from the reload on every client waits.
	writer, full := s.server.Open(ctx)
	if full == nil {
		defer writer.end()
	}
	if _, err := s.clients(ctx); err != nil {
		return 0, err
	}
	// The marker goes in first and out last, so that half a fence is recognised as ours.
	err = s.configure(ctx, names, true,
		"ALTER SYSTEM SET synchronous_standby_names = "+literal(names),
		"ALTER SYSTEM SET default_transaction_read_only = on")
	if err != nil {
		return 0, err
	}
	if err := s.endClients(ctx); err != nil {
		return 0, err
	}
	if full != nil { // A server that had no connection to spare has now.
		if writer, err = s.server.Open(ctx); err != nil {
			return 0, err
		}
		defer writer.end()
	}
	// The checkpointer switches the wait on, a moment after the reload. Our own commit
	// shows that it has, and flushes whatever asynchronous commits came before it.
	err = poll(ctx, "the fence to stop a commit", func() (bool, error) { return s.commitWaits(ctx, writer, 0) })
	if err != nil {
		return 0, err
	}
	return value[uint64](ctx, s, "SELECT (pg_current_wal_flush_lsn() - '0/0')::bigint")
}

// clients returns an array of process IDs. Its first call in a session is slow, as it loads the catalogs.
func (s *Session) clients(ctx context.Context) (string, error) {
	return value[string](ctx, s, "SELECT coalesce(array_agg(a.pid), '{}')::text "+otherClients)
}

// endClients ends the sessions that are open now, and waits until they are gone.
// Those that connect later start under the fence.
func (s *Session) endClients(ctx context.Context) error {
	pids, err := s.clients(ctx)
	if err != nil {
		return err
	}
	ended := "FROM pg_stat_activity WHERE pid = ANY (" + literal(pids) + "::int[])"
	if err := s.exec(ctx, "SELECT pg_terminate_backend(pid) "+ended); err != nil {
		return err
	}
	return s.await(ctx, "client sessions to end", "SELECT count(*) = 0 "+ended)
}

// Unfence lifts our fence, if any part of it is there, and reports whether it was.
func (s *Session) Unfence(ctx context.Context) (bool, error) {
	state, err := s.State(ctx)
	if err != nil {
		return false, err
	}
	if !state.Marked() {
		return false, nil
	}
	previous, err := hex.DecodeString(strings.TrimSuffix(strings.TrimPrefix(state.SyncNames, fencePrefix), `"`))
	if err != nil {
		return false, errors.New("synchronous_standby_names holds an edited fence; set it by hand")
	}
	// An empty value is reset, not set, so that it does not mask what Patroni or a person configures later.
	restore := "ALTER SYSTEM RESET synchronous_standby_names"
	if len(previous) > 0 {
		restore = "ALTER SYSTEM SET synchronous_standby_names = " + literal(string(previous))
	}
	if err := s.exec(ctx, "ALTER SYSTEM RESET default_transaction_read_only", restore, "SELECT pg_reload_conf()"); err != nil {
		return false, err
	}
	err = poll(ctx, "the fence to lift", func() (done bool, err error) {
		state, err = s.State(ctx)
		return !state.Marked() && !state.ReadOnly, err
	})
	if err == nil && state.SyncNames != string(previous) { // It had been masking a value in postgresql.conf.
		err = s.DropSyncNames(ctx)
	}
	return true, err
}

// configure runs ALTER SYSTEM statements, reloads, and waits for the given values.
func (s *Session) configure(ctx context.Context, syncNames string, readOnly bool, statements ...string) error {
	if err := s.exec(ctx, append(statements, "SELECT pg_reload_conf()")...); err != nil {
		return err
	}
	return s.await(ctx, "the settings to take effect (the server's command line or the role's own settings would override them)", fmt.Sprintf(
		"SELECT current_setting('synchronous_standby_names') = %s AND current_setting('default_transaction_read_only')::bool = %t",
		literal(syncNames), readOnly))
}
