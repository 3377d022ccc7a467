package pg

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// The settings that decide whether a client's commit is acknowledged.
const (
	syncNames  = "synchronous_standby_names"
	syncCommit = "synchronous_commit"
	readOnly   = "default_transaction_read_only"
	preload    = "local_preload_libraries"
)

const settingNames = "('" + syncNames + "', '" + syncCommit + "', '" + readOnly + "', '" + preload + "')"

// setting is one of them as our session has it.
type setting struct {
	Value, Source string
	// Altered is true if the value comes from postgresql.auto.conf.
	Altered bool
	// Granted is true if our role may change it by ALTER SYSTEM.
	Granted bool
}

// servers reports whether the value is the server's, and not one that hides it from our session.
func (s setting) servers() bool {
	return slices.Contains([]string{"default", "environment variable", "configuration file", "command line"}, s.Source)
}

// override is a setting of a database, a role or both. An empty name stands for all.
type override struct{ Database, Role, Name, Value string }

func (o override) String() string {
	var of []string
	if o.Role != "" {
		of = append(of, "the role "+o.Role)
	}
	if o.Database != "" {
		of = append(of, "the database "+o.Database)
	}
	if of == nil {
		of = []string{"all roles"}
	}
	return fmt.Sprintf("%s = %s for %s", o.Name, o.Value, strings.Join(of, " in "))
}

// isOff reads a boolean as it was typed, which is how overrides are stored.
func isOff(value string) bool {
	return slices.Contains(strings.Fields("0 of off f fa fal fals false n no"), strings.ToLower(value))
}

// waits reports whether a commit at this level of synchronous_commit waits for a synchronous standby.
func waits(level string) bool { return !isOff(level) && !strings.EqualFold(level, "local") }

// fixed says why ALTER SYSTEM cannot change a setting, or returns "".
func (s State) fixed(name string) string {
	switch setting := s.settings[name]; {
	case s.frozen != "":
		return s.frozen
	case !setting.Granted:
		return "the monitor's role may not change " + name + " (see grants/postgres.sql)"
	case setting.Source == "command line":
		return name + " is set on the server's command line, which ALTER SYSTEM cannot change"
	case !setting.servers():
		return fmt.Sprintf("%s is set for the monitor's own session (by %s), which hides the server's value", name, setting.Source)
	}
	return ""
}

// Fixed says, for each setting of the fence that ALTER SYSTEM cannot change, why not.
func (s State) Fixed() []string {
	return slices.DeleteFunc(slices.Compact([]string{s.fixed(syncNames), s.fixed(readOnly), s.fixed(preload)}), func(why string) bool { return why == "" })
}

// alter runs ALTER SYSTEM statements. Once the server has refused one, samples say that it cannot be
// fenced, until one succeeds. So the error is never permanent: the rule holds, and lifts by itself.
func (s *Session) alter(ctx context.Context, statements ...string) error {
	err := s.exec(ctx, statements...)
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.SeverityUnlocalized == "ERROR" {
		why := "ALTER SYSTEM fails: " + refusal.Message
		s.server.unalterable.Store(&why)
		return errors.New(why)
	}
	if err == nil {
		s.server.unalterable.Store(nil)
	}
	return err
}

// TryAlter has the server rewrite postgresql.auto.conf with the settings that it has, which is the
// only way to learn whether it can. The state that it returns has the answer.
func (s *Session) TryAlter(ctx context.Context) (State, error) {
	state, err := s.State(ctx)
	if setting := state.settings[readOnly]; err != nil || !setting.Granted || !setting.servers() || setting.Source == "command line" || state.barred != "" {
		return state, err
	}
	// A fence shows that it can, and might be lifted just before we wrote a part of it back.
	if state.Marked && state.frozen == "" {
		return state, nil
	}
	_ = s.alter(ctx, restore(readOnly, state.altered(readOnly)))
	return s.State(ctx)
}

// altered returns the value that postgresql.auto.conf gives a setting, or nil if it gives none.
func (s State) altered(name string) *string {
	if setting := s.settings[name]; setting.Altered {
		return &setting.Value
	}
	return nil
}

// restore is the statement that leaves postgresql.auto.conf with value, or with no line if that is nil.
func restore(name string, value *string) string {
	if value == nil || (name == preload && *value == "") {
		return "ALTER SYSTEM RESET " + name
	}
	items := []string{*value}
	if name == preload { // A list, which as one literal would become one library's name.
		items = strings.Split(*value, ",")
		for i, item := range items {
			items[i] = strings.Trim(item, ` "`)
		}
	}
	for i, item := range items {
		items[i] = literal(item)
	}
	return "ALTER SYSTEM SET " + name + " = " + strings.Join(items, ", ")
}

// reload makes the server read its files, and waits until our session has. The postmaster reads them first.
func (s *Session) reload(ctx context.Context) error {
	const loaded = "extract(epoch FROM pg_conf_load_time())::text"
	before, err := value[string](ctx, s, "SELECT "+loaded+" FROM pg_reload_conf()")
	if err != nil {
		return err
	}
	return s.await(ctx, "the reload", "SELECT "+loaded+" <> "+literal(before))
}

// configure runs ALTER SYSTEM statements, if any, and returns the state after a reload.
func (s *Session) configure(ctx context.Context, statements ...string) (State, error) {
	var err error
	if len(statements) > 0 {
		err = s.alter(ctx, statements...)
	}
	if err == nil {
		err = s.reload(ctx)
	}
	if err != nil {
		return State{}, err
	}
	return s.State(ctx)
}
