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

	if _, err = s.query(ctx, fmt.Sprintf(reviver, t)); err != nil && !refused(err) {
		return err
	}
	p := printer{table: t, session: s, fields: strings.Join(fields, ", "), filter: filter, hopeless: err != nil}
	if err := found.each(func(batch [][]byte) error { return p.print(ctx, batch) }); err != nil {
		return err
	}
	_, err = s.query(ctx, "ROLLBACK")
	return err
}

// printer adds dead versions to a table's file of deleted rows, and counts those that it cannot as nameless.
type printer struct {
	table          *table
	session        session
	fields, filter string
	hopeless       bool
}

func (p *printer) print(ctx context.Context, batch [][]byte) error {
	if p.hopeless {
		p.table.nameless += int64(len(batch))
		return nil
	}
	var list []byte
	for _, datum := range batch {
		list = fmt.Appendf(list, `,"\\x%x"`, datum)
	}
	err := p.table.deleted.add(ctx, p.session,
		fmt.Sprintf("SELECT %s FROM (SELECT pg_temp.revive(unnest('{%s}'::bytea[])) OFFSET 0) AS dead (version) %s", p.fields, list[1:], p.filter))
	if !refused(err) {
		return err
	}
	// One version may fail alone, if a long value of it has been pruned. After a failure of any other kind, all would.
	p.hopeless = !errors.Is(err, refusal("XX001")) && !errors.Is(err, refusal("XX000"))
	if _, err := p.session.query(ctx, "ROLLBACK TO made"); err != nil {
		return err
	}
	if len(batch) == 1 {
		p.table.nameless++
		return nil
	}
	if err := p.print(ctx, batch[:len(batch)/2]); err != nil {
		return err
	}
	return p.print(ctx, batch[len(batch)/2:])
}
