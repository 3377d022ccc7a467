package rescue

import (
	"context"
	"errors"
	"fmt"
	"strings"
)

// reviver lets the server print a dead version with each type's own function. byteasend copies its argument, and the
// declaration says to take the copy for a row of the table. The transaction is always rolled back.
const reviver = `BEGIN READ WRITE; CREATE FUNCTION pg_temp.revive(bytea) RETURNS %s LANGUAGE internal STRICT AS 'byteasend'; SAVEPOINT made`

// saveDeleted writes the keys that a table had at the fork and has no longer. For a table without a key it writes whole rows.
func (r *run) saveDeleted(ctx context.Context, s session, t *table, found *finds) (err error) {
	if found == nil {
		return nil
	}
	r.tell(fmt.Sprintf("saving what was deleted from %s in %s", t, t.database))
	columns, filter := t.columns, ""
	if len(t.key) > 0 {
		tests := make([]string, len(t.key))
		for i, column := range t.key {
			tests[i] = fmt.Sprintf("now.%s %s (dead.version).%[1]s", column, t.equals[i])
		}
		columns, filter = t.key, fmt.Sprintf("WHERE (SELECT true FROM ONLY %s AS now WHERE %s) IS NULL", t, strings.Join(tests, " AND "))
	}
	fields := make([]string, len(columns))
	for i, column := range columns {
		fields[i] = "(dead.version)." + column
	}
	if err := t.deleted.create(r.dir, r.fileName(t, ".deleted"), t.encoding, columns); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, t.deleted.close()) }()

	// One version may fail alone, if VACUUM has taken a long value of it. After a failure of any other kind, all would.
	_, hopeless := s.query(ctx, fmt.Sprintf(reviver, t))
	var save func([][]byte) error
	save = func(batch [][]byte) error {
		if hopeless != nil {
			t.nameless += int64(len(batch))
			return nil
		}
		var list []byte
		for _, datum := range batch {
			list = fmt.Appendf(list, `,"\\x%x"`, datum)
		}
		err := t.deleted.add(ctx, s, fmt.Sprintf("SELECT %s FROM (SELECT pg_temp.revive(unnest('{%s}'::bytea[])) OFFSET 0) AS dead (version) %s", strings.Join(fields, ", "), list[1:], filter))
		if !refused(err) {
			return err
		}
		if !errors.Is(err, refusal("XX001")) && !errors.Is(err, refusal("XX000")) {
			hopeless = err
		}
		if _, err := s.query(ctx, "ROLLBACK TO made"); err != nil {
			return err
		}
		if len(batch) == 1 {
			t.nameless++
			return nil
		}
		if err := save(batch[:len(batch)/2]); err != nil {
			return err
		}
		return save(batch[len(batch)/2:])
	}
	if hopeless != nil && !refused(hopeless) {
		return hopeless
	}
	if err := found.each(save); err != nil {
		return err
	}
	_, err = s.query(ctx, "ROLLBACK")
	return err
}
