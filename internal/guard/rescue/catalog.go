package rescue

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"failover-monitor/internal/guard/rescue/wal"
)

// database is one of the old server's, with the tables that lost transactions wrote to.
type database struct {
	oid            uint32
	name, encoding string
	// pageSize and filePages are the server's: a table's file is in parts of so many pages.
	pageSize, filePages int
	tables              []*table
}

func (d *database) String() string { return "database " + quote(d.name) }

// table is one whose rows can be saved.
type table struct {
	*database
	file         wal.File
	oid, rowType uint32
	schema, name string
	// path is its file's, in the data folder.
	path string
	// columns are quoted, and lack the generated ones. So is key, with each column's test for equality; it is empty if there is none.
	columns, key, equals []string

	written, deleted sheet
	// nameless counts the rows that were deleted, or may have had their key changed, and cannot be found.
	nameless int64
}

func (t *table) String() string { return quote(t.schema) + "." + quote(t.name) }

func number(text string) uint32 {
	n, _ := strconv.ParseUint(text, 10, 32)
	return uint32(n)
}

// array writes numbers for SQL.
func array(numbers iter.Seq[uint32]) string {
	var items []string
	for n := range numbers {
		items = append(items, fmt.Sprint(n))
	}
	return "'{" + strings.Join(items, ",") + "}'::oid[]"
}

// databases lists them, after the one that it asked.
func (r *run) databases(ctx context.Context) (all []*database, err error) {
	var s session
	for _, name := range []string{"postgres", "template1"} {
		if s, err = r.open(ctx, name); err == nil {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	defer s.Close(ctx)
	// A database's name is in no one encoding, and must be given back byte for byte.
	rows, err := s.query(ctx, `SELECT oid, encode(convert_to(datname, 'SQL_ASCII'), 'hex'), pg_encoding_to_char(encoding), current_setting('block_size'),
		(SELECT setting FROM pg_settings WHERE name = 'segment_size')
		FROM pg_database WHERE datname <> 'template0' OR datallowconn ORDER BY datname <> current_database(), oid`)
	for _, row := range rows {
		name, _ := hex.DecodeString(row[1])
		all = append(all, &database{oid: number(row[0]), name: string(name), encoding: row[2], pageSize: int(number(row[3])), filePages: int(number(row[4]))})
	}
	return all, err
}

// within works in a database. One that will not be read makes the rescue incomplete, and is no error.
func (r *run) within(ctx context.Context, d *database, do func(session) error) error {
	s, err := r.open(ctx, d.name)
	if err == nil {
		defer s.Close(ctx)
		err = do(s)
	}
	// No row has been near the first kind of error, which is as a rule that the database allows no connections.
	if answer, ok := errors.AsType[*pgconn.PgError](err); ok && !passing(answer) {
		r.lack("%s cannot be read: %s", d, answer.Message)
		return nil
	}
	if refused(err) {
		r.lack("%s cannot be read: %v", d, err)
		return nil
	}
	return err
}

// identify finds what the files in the WAL belong to. The catalogs that all databases share go with the first.
func (r *run) identify(ctx context.Context, t *tally) ([]*database, error) {
	all, err := r.databases(ctx)
	if err != nil {
		return nil, err
	}
	rest := maps.Clone(t.files)
	for i, d := range all {
		files := map[wal.File]*work{}
		for file, w := range rest {
			if file.Database == d.oid || file.Database == 0 && i == 0 {
				files[file] = w
				delete(rest, file)
			}
		}
		if len(files) == 0 && !r.early {
			continue
		}
		r.tell("finding the tables that were written in " + d.String())
		var dropped set[uint32]
		err := r.within(ctx, d, func(s session) (err error) {
			dropped, err = r.identifyIn(ctx, s, d, t, files)
			return err
		})
		if err != nil {
			return nil, err
		}
		r.reportGone(ctx, d, dropped, files)
	}
	r.reportFiles("a database that has been dropped", slices.Collect(maps.Values(rest))...)
	return all, nil
}

// identifyIn takes out of files those that it can account for, and returns the relations that were locked and are no more.
func (r *run) identifyIn(ctx context.Context, s session, d *database, t *tally, files map[wal.File]*work) (dropped set[uint32], err error) {
	numbers, dropped := set[uint32]{}, maps.Clone(t.locked[d.oid])
	for file := range files {
		numbers.add(file.Number)
	}
	for file := range t.sequences {
		numbers.add(file.Number)
	}
	// Of the system's tables, only the two with large objects hold users' data.
	rows, err := s.query(ctx, fmt.Sprintf(`SELECT c.oid, coalesce(nullif(reltablespace, 0), dattablespace), CASE WHEN relisshared THEN 0 ELSE d.oid END,
			pg_relation_filenode(c.oid), nspname, relname, reltype, pg_relation_filepath(c.oid), kind
		FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace JOIN pg_database d ON datname = current_database() LEFT JOIN pg_am am ON am.oid = relam,
			LATERAL (SELECT CASE WHEN relpersistence <> 'p' THEN '' WHEN relkind <> 'r' THEN relkind::text
				WHEN c.oid < %d AND relname NOT LIKE 'pg_largeobject%%' THEN 'catalog'
				WHEN amhandler = 'heap_tableam_handler'::regproc THEN 'table' ELSE 'foreign' END) AS k (kind)
		WHERE relpersistence <> 't' AND (pg_relation_filenode(c.oid) = ANY (%s) OR c.oid = ANY (%s) OR %t AND kind = 'table') ORDER BY nspname, relname`,
		firstUserNumber, array(numbers.sorted()), array(dropped.sorted()), r.early))
	if err != nil {
		return nil, err
	}
	var catalogs []*table
	for _, row := range rows {
		it := &table{database: d, oid: number(row[0]), file: wal.File{Tablespace: number(row[1]), Database: number(row[2]), Number: number(row[3])},
			schema: row[4], name: row[5], rowType: number(row[6]), path: row[7]}
		dropped.remove(it.oid)
		switch kind, written := row[8], files[it.file] != nil; {
		case kind == "table" && (written || r.early):
			if err := it.describe(ctx, s); err != nil {
				return nil, err
			}
			d.tables, r.tables[it.file] = append(d.tables, it), it
		case kind == "catalog" && written:
			catalogs = append(catalogs, it)
		case kind == "foreign" && written:
			r.lack("%s: %s is not stored as ordinary tables are, so its rows were not saved", d, it)
		case kind == "S" && t.sequences[it.file]:
			r.note("In %s, the sequence %s moved on. The new primary may give out the same numbers again.", d, it)
		case kind == "m" && written:
			r.note("In %s, the materialized view %s was refreshed. Refresh it on the new primary.", d, it)
			fallthrough
		case written:
			r.harmless[it.file] = true
		}
		delete(files, it.file)
	}
	return dropped, r.reportSchema(ctx, s, d, t, catalogs)
}

// describe finds the columns, and the best unique index that has no NULL.
func (t *table) describe(ctx context.Context, s session) error {
	rows, err := s.query(ctx, fmt.Sprintf(`SELECT attname FROM pg_attribute WHERE attrelid = %d AND attnum > 0 AND NOT attisdropped AND attgenerated = '' ORDER BY attnum`, t.oid))
	if err != nil {
		return err
	}
	for _, row := range rows {
		t.columns = append(t.columns, quote(row[0]))
	}
	rows, err = s.query(ctx, fmt.Sprintf(`SELECT attname, format('OPERATOR(%%s.%%s)', oprnamespace::regnamespace, oprname)
		FROM (SELECT * FROM pg_index WHERE indrelid = %d AND indisunique AND indisvalid AND NOT indisexclusion AND indpred IS NULL AND indexprs IS NULL
				AND NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = indrelid AND attnum = ANY (indkey[0:indnkeyatts - 1]) AND NOT attnotnull)
				ORDER BY indisprimary DESC, indisreplident DESC, indexrelid LIMIT 1) AS best
			CROSS JOIN generate_series(0, indnkeyatts - 1) AS i
			JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[i] JOIN pg_opclass class ON class.oid = indclass[i]
			LEFT JOIN pg_amop ON amopfamily = opcfamily AND amoplefttype = opcintype AND amoprighttype = opcintype AND amopstrategy = 3
			LEFT JOIN pg_operator operator ON operator.oid = amopopr ORDER BY i`, t.oid))
	for _, row := range rows {
		t.key, t.equals = append(t.key, quote(row[0])), append(t.equals, row[1])
	}
	return err
}
