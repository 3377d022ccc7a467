package rescue

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"failover-monitor/internal/guard/rescue/wal"
)

// subjects say which relation a row of a catalog is about.
var subjects = map[string]string{
	"pg_attrdef": "x.adrelid", "pg_attribute": "x.attrelid", "pg_class": "x.oid", "pg_constraint": "x.conrelid", "pg_index": "x.indrelid",
	"pg_inherits": "x.inhrelid", "pg_policy": "x.polrelid", "pg_rewrite": "x.ev_class", "pg_sequence": "x.seqrelid", "pg_trigger": "x.tgrelid",
	"pg_type": "coalesce((SELECT typrelid FROM pg_type WHERE oid = x.typelem), x.typrelid)",
}

// incidental catalogs change with ANALYZE, or only beside another.
var incidental = []string{"pg_statistic", "pg_statistic_ext_data", "pg_depend", "pg_shdepend"}

// reportSchema says what changed in the catalogs, but for what temporary tables have left there.
func (r *run) reportSchema(ctx context.Context, s session, d *database, t *tally, catalogs []*table) error {
	var changed []string
	fates := map[string]string{}
	for _, catalog := range catalogs {
		if slices.Contains(incidental, catalog.name) {
			r.harmless[catalog.file] = true
			continue
		}
		namespace := "n.nspname"
		if catalog.name == "pg_namespace" {
			namespace = "x.nspname"
		}
		w, written := t.files[catalog.file], 0
		for batch := range batches(w.live) {
			rows, err := s.query(ctx, fmt.Sprintf(`SELECT c.oid, coalesce(nullif(c.reltablespace, 0), (SELECT dattablespace FROM pg_database WHERE oid = %d)),
					c.relfilenode, n.nspname, c.relname, c.relkind NOT IN ('i', 'I', 't')
				FROM ONLY %s x LEFT JOIN pg_class c ON c.oid = %s LEFT JOIN pg_namespace n ON n.oid = c.relnamespace
				WHERE x.ctid = ANY (%s) AND coalesce(%s, '') !~ '^pg_(toast_)?temp_'`, d.oid, catalog, cmp.Or(subjects[catalog.name], "0"), batch, namespace))
			if err != nil {
				return err
			}
			for _, row := range rows {
				if written++; row[5] == "t" {
					fates[quote(row[3])+"."+quote(row[4])] = t.fate(number(row[0]), wal.File{Tablespace: number(row[1]), Database: d.oid, Number: number(row[2])})
				}
			}
		}
		if r.harmless[catalog.file] = written == 0 && w.deleted == 0; !r.harmless[catalog.file] {
			changed = append(changed, fmt.Sprintf("%s (%d written, %d deleted)", catalog.name, written, w.deleted))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(fates)) {
		r.lack("%s: %s was %s", d, name, fates[name])
	}
	if len(changed) > 0 {
		r.lack("%s: the schema, roles or settings changed, in rows of %s", d, strings.Join(changed, ", "))
	}
	return nil
}

// fate tells from how a relation came by its file what was done to it.
func (t *tally) fate(oid uint32, file wal.File) string {
	w := t.files[file]
	switch {
	case w == nil || !w.created:
		return "created, renamed or altered"
	case oid == file.Number:
		return "created"
	case w.paged:
		return "rewritten or moved"
	case t.locked[file.Database].has(file.Number):
		// The new file was first that of a table made for the purpose.
		return "rewritten, so that the files may have all of its rows, lost or not"
	}
	return "truncated"
}

// reportGone says which tables were dropped, and what was written to files that nothing has now. Only the new primary can name them.
func (r *run) reportGone(ctx context.Context, d *database, dropped set[uint32], gone map[wal.File]*work) {
	named, numbers := map[uint32]*work{}, set[uint32]{}
	var nameless []*work
	for file, w := range gone {
		if w.created || named[file.Number] != nil {
			// The new primary may have given the number to something else.
			dropped.remove(file.Number)
			nameless = append(nameless, w)
		} else {
			numbers.add(file.Number)
			named[file.Number] = w
		}
	}
	if len(dropped)+len(numbers) > 0 {
		source := r.ask(ctx, d.name)
		defer source.close(ctx)
		for _, row := range source.rows(ctx, fmt.Sprintf(`SELECT c.oid, relfilenode, nspname, relname FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
			WHERE relkind IN ('r', 'p') AND relpersistence = 'p' AND (c.oid = ANY (%s) OR relfilenode = ANY (%s)) ORDER BY 3, 4`, array(dropped.sorted()), array(numbers.sorted()))) {
			name := fmt.Sprintf("%s: %s.%s", d, quote(row[2]), quote(row[3]))
			if dropped.has(number(row[0])) {
				r.lack("%s was dropped", name)
			}
			if w := named[number(row[1])]; w != nil {
				r.reportFiles(name, w)
				delete(named, number(row[1]))
			}
		}
	}
	r.reportFiles(d.String(), slices.AppendSeq(nameless, maps.Values(named))...)
}

// reportFiles counts what was done in files that cannot be read.
func (r *run) reportFiles(where string, files ...*work) {
	var written, deleted int64
	for _, w := range files {
		written, deleted = written+w.live.size(), deleted+w.deleted
	}
	if r.unsaved += deleted; written+deleted > 0 {
		r.lack("%s: %s written and %d deleted in files that were then dropped, truncated or rewritten, or cannot be read; those that a rewrite kept are saved",
			where, count(written, "row was", "rows were"), deleted)
	}
}
