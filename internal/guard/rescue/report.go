package rescue

import (
	"fmt"
	"strings"
)

const reportName = "report.txt"

const advice = `
HOW TO USE THE FILES

Nothing has been applied to the new primary. It may have changed the same rows
since, or used the same keys, so compare before you write. Start psql in this
folder, connected to the database on the new primary. The two lines under each
file load it into a temporary table.

A file of written rows has each row as the old primary last had it, whether it
was inserted or updated. A file of deleted rows has the keys that the table had
at the fork and then lost. For a table without a key it has whole rows, and the
old form of each updated row too. Apply the deleted rows first.

These files are your users' data. In a spreadsheet, import every column as text:
opened directly, numbers and dates are changed and a value may run as a formula.
An empty field is NULL, and "" is empty text. Unlogged and temporary tables are
never replicated, and are not here. The folder wal has the log that was read.
`

func (r *run) report(s Summary, databases []*database) string {
	const clock = "2006-01-02 15:04:05.000 UTC"
	var b strings.Builder
	fmt.Fprintf(&b, "WRITES THAT ONLY THE OLD PRIMARY HAD\n\nData folder:   %s\nFork:          %s; its WAL ends at %s, on timeline %d\nTransactions:  %d\n",
		r.DataDir, r.fork, r.span.To, r.Timeline, s.Transactions)
	if s.Transactions > 0 {
		fmt.Fprintf(&b, "Committed:     from %s to %s\n", s.First.Format(clock), s.Last.Format(clock))
	}
	fmt.Fprintf(&b, "Rows:          %d inserted or updated, %d deleted\n", s.Rows, s.Deletes)
	if s.Incomplete {
		b.WriteString("\nTHIS RESCUE IS INCOMPLETE. Keep the old data folder until you have dealt with these:\n\n")
	} else {
		b.WriteString("\nThis rescue is complete: the files have every lost change to a table.\n")
	}
	for _, reason := range r.reasons {
		fmt.Fprintf(&b, "- %s.\n", reason)
	}
	if len(r.notes) > 0 {
		fmt.Fprintf(&b, "\nNOTES\n\n- %s\n", strings.Join(r.notes, "\n- "))
	}
	b.WriteString(advice)
	for _, d := range databases {
		heading := fmt.Sprintf("\nDATABASE %s\n", quote(d.name))
		for _, t := range d.tables {
			if t.written.rows+t.deleted.rows+t.nameless == 0 {
				continue
			}
			fmt.Fprintf(&b, "%s\n%s: %d written, %d deleted", heading, t, t.written.rows, t.deleted.rows+t.nameless)
			if heading = ""; t.nameless > 0 {
				fmt.Fprintf(&b, " (%d not found)", t.nameless)
			}
			b.WriteString("\n" + t.deleted.loading(t, "deleted") + t.written.loading(t, "written"))
		}
	}
	return b.String()
}

// loading returns the lines for psql.
func (c *sheet) loading(t *table, what string) string {
	if c.rows == 0 {
		return ""
	}
	number, _, _ := strings.Cut(c.name, "-")
	return fmt.Sprintf("  CREATE TEMP TABLE %s_%s AS SELECT %s FROM %s LIMIT 0;\n  \\copy %[1]s_%[2]s FROM '%[5]s' WITH (FORMAT csv, HEADER, ENCODING '%[6]s')\n",
		what, number, strings.Join(c.columns, ", "), t, c.name, c.encoding)
}
