package rescue

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"path/filepath"
	"strings"

	"failover-monitor/internal/guard/rescue/wal"
)

// sheet is one CSV file. It is left out of the folder if it has no row.
type sheet struct {
	name    string
	columns []string
	rows    int64

	encoding string
	file     *os.File
	size     int64
}

func (c *sheet) create(dir, name, encoding string, columns []string) (err error) {
	c.name, c.encoding, c.columns = name, encoding, columns
	c.file, err = createFile(filepath.Join(dir, name))
	return err
}

// add appends all the rows of a query, or none. They stay in the server's encoding, since not all text survives a conversion.
func (c *sheet) add(ctx context.Context, s session, query string) error {
	out := bufio.NewWriterSize(c.file, 32<<10)
	tag, err := s.CopyTo(ctx, endMarks{out}, fmt.Sprintf("COPY (%s) TO STDOUT (FORMAT csv, HEADER %t, FORCE_QUOTE *, ENCODING '%s')", query, c.size == 0, c.encoding))
	if err != nil {
		if _, err := c.file.Seek(c.size, io.SeekStart); err != nil {
			return err
		}
		if err := c.file.Truncate(c.size); err != nil {
			return err
		}
		return s.discreet(err)
	}
	if err := out.Flush(); err != nil {
		return err
	}
	c.rows += tag.RowsAffected()
	c.size, err = c.file.Seek(0, io.SeekCurrent)
	return err
}

func (c *sheet) close() error {
	if c.rows == 0 {
		return errors.Join(c.file.Close(), os.Remove(c.file.Name()))
	}
	return closeFile(c.file)
}

// endMarks takes whole rows. Before version 18, \copy stops at a line of \. even within quotes. The server reads "\." there as the same.
type endMarks struct{ out io.Writer }

func (e endMarks) Write(row []byte) (int, error) {
	safe := row
	for _, end := range []string{"\n", "\r\n"} {
		for mark := []byte("\n\\." + end); bytes.Contains(safe, mark); {
			safe = bytes.ReplaceAll(safe, mark, []byte("\n\"\\.\""+end))
		}
	}
	_, err := e.out.Write(safe)
	return len(row), err
}

// batchRows bounds a statement, and so the memory at both ends.
const batchRows = 2000

// batches writes places as arrays for SQL.
func batches(places set[wal.TID]) iter.Seq[string] {
	return func(yield func(string) bool) {
		var text []byte
		n, all := int64(0), places.size()
		for place := range places.sorted() {
			text = fmt.Appendf(text, `,"(%d,%d)"`, place.Page(), place.Slot())
			if n++; n%batchRows == 0 || n == all {
				if !yield("'{" + string(text[1:]) + "}'::tid[]") {
					return
				}
				text = text[:0]
			}
		}
	}
}

// saveWritten reads the very versions that the WAL names, and so knows if one is missing.
func (r *run) saveWritten(ctx context.Context, s session, t *table, w *work) (err error) {
	if r.early || w.created || w.paged {
		r.tell(fmt.Sprintf("searching all of %s in %s", t, t.database))
		if err := r.search(ctx, s, t, w.live); refused(err) {
			r.lack("%s: %s cannot be searched: %v", t.database, t, err)
		} else if err != nil {
			return err
		}
	}
	expected := w.live.size()
	if expected == 0 {
		return nil
	}
	if err := t.written.create(r.dir, r.fileName(t, ""), t.encoding, t.columns); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, t.written.close()) }()
	why := "the old server does not have them"
	for batch := range batches(w.live) {
		r.tell(fmt.Sprintf("saving the rows of %s in %s: %d of %d", t, t.database, t.written.rows, expected))
		if err := t.written.add(ctx, s, fmt.Sprintf("SELECT %s FROM ONLY %s WHERE ctid = ANY (%s)", strings.Join(t.columns, ", "), t, batch)); refused(err) {
			if why = err.Error(); errors.Is(err, locked) {
				break
			}
		} else if err != nil {
			return err
		}
	}
	if t.written.rows != expected {
		r.lack("%s: %s: %d of %s not saved: %s", t.database, t, expected-t.written.rows, count(expected, "written row was", "written rows were"), why)
	}
	return nil
}

// search adds the rows that a lost transaction wrote, wherever they are. Freezing and VACUUM FULL keep a row's xmin.
func (r *run) search(ctx context.Context, s session, t *table, places set[wal.TID]) error {
	result := s.ExecParams(ctx, fmt.Sprintf("SELECT xmin, ctid FROM ONLY %s WHERE (xmin::text::bigint - %d) & 4294967295 <= %d", t, r.oldest, r.newest-r.oldest), nil, nil, nil, []int16{1})
	for result.NextRow() {
		if xmin, ctid := result.Values()[0], result.Values()[1]; r.xids.has(binary.BigEndian.Uint32(xmin)) {
			places.add(wal.Place(binary.BigEndian.Uint32(ctid), binary.BigEndian.Uint16(ctid[4:])))
		}
	}
	_, err := result.Close()
	return s.discreet(err)
}
