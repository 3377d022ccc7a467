package rescue

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"failover-monitor/internal/guard/rescue/wal"
)

// digger finds the last version of each row that was deleted, which no query can see. It is in the table's
// file until the page is pruned, and after that in the WAL, which has the whole page and each row added since.
type digger struct {
	*loss
	dataDir, scratch string
	// finds has a scratch file of versions for each table.
	finds map[*table]*finds
	// wanted are those to look for in the WAL, by the record that ended them, and pages are where they were.
	wanted map[wal.LSN]*table
	pages  map[pageOf]*followed
	// from is where to begin, once it is known.
	from wal.LSN

	file   *os.File
	page   wal.Page
	pageIs pageOf
}

type pageOf struct {
	wal.File
	page uint32
}

// followed is a page's versions by slot, which are kept until the last that is wanted has ended.
type followed struct {
	slots map[uint16]wal.Tuple
	until wal.LSN
}

type finds struct {
	file *os.File
	*bufio.Writer
}

// So many are looked for in one reading of the WAL, which bounds the memory.
const (
	mostWanted = 1 << 16
	mostPages  = 1 << 11
)

func newDigger(l *loss, dataDir, scratch string) *digger {
	return &digger{loss: l, dataDir: dataDir, scratch: scratch, finds: map[*table]*finds{}, wanted: map[wal.LSN]*table{}, pages: map[pageOf]*followed{}}
}

func (d *digger) close() {
	_ = d.file.Close()
	for _, f := range d.finds {
		_ = f.file.Close()
	}
}

// dig looks for the version that a change ended. It counts as nameless until it is found.
func (d *digger) dig(ctx context.Context, t *table, r *wal.Record, c wal.Change) error {
	t.nameless++
	if tuple := d.read(t, c.Old.Page()).Tuple(c.Old.Slot()); c.Ended(tuple) {
		return d.keep(t, tuple)
	}
	d.wanted[r.At], d.pages[pageOf{t.file, c.Old.Page()}] = t, &followed{until: r.At}
	if len(d.wanted) < mostWanted && len(d.pages) < mostPages {
		return nil
	}
	return d.replay(ctx, r.End, t.pageSize)
}

// read returns nil for a page that cannot be had, as after VACUUM has cut the file short.
func (d *digger) read(t *table, page uint32) wal.Page {
	if d.pageIs == (pageOf{t.file, page}) {
		return d.page
	}
	path := filepath.Join(d.dataDir, t.path)
	if part := int(page) / t.filePages; part > 0 {
		path += fmt.Sprint(".", part)
	}
	if d.file == nil || d.file.Name() != path {
		_ = d.file.Close()
		d.file, _ = os.Open(path)
	}
	if d.pageIs = (pageOf{t.file, page}); d.page == nil {
		d.page = make(wal.Page, t.pageSize)
	}
	if _, err := d.file.ReadAt(d.page, int64(page)%int64(t.filePages)*int64(t.pageSize)); err != nil {
		d.page = nil
	}
	return d.page
}

// replay follows the wanted pages through the WAL.
func (d *digger) replay(ctx context.Context, to wal.LSN, pageSize int) (err error) {
	if len(d.wanted) == 0 {
		return nil
	}
	defer clear(d.wanted)
	defer clear(d.pages)
	if d.from == 0 {
		d.from, _, err = d.log.Back(ctx, d.fork, func(r *wal.Record) (wal.LSN, bool) {
			redo, ok := r.Redo()
			return redo, ok && redo <= d.span.From
		})
		if err != nil {
			return err
		}
	}
	// What a page held before a gap says nothing of it afterwards.
	_, _, err = d.log.Read(ctx, wal.Span{From: max(d.from, d.mended), To: to}, func(r *wal.Record) error {
		for _, block := range r.Blocks {
			f := d.pages[pageOf{block.File, block.Page}]
			if f == nil || !block.Main {
				continue
			}
			if page, has := block.Image(pageSize); has || f.slots == nil {
				f.slots = make(map[uint16]wal.Tuple, page.Slots())
				for slot := range page.Slots() {
					f.slots[slot+1] = page.Tuple(slot + 1)
				}
			}
		}
		return r.Changes(func(c wal.Change) error { return d.follow(r.At, c) })
	})
	return err
}

func (d *digger) follow(at wal.LSN, c wal.Change) error {
	var old wal.Tuple
	if f := d.pages[pageOf{c.File, c.Old.Page()}]; f != nil {
		if old = f.slots[c.Old.Slot()]; at == f.until {
			delete(d.pages, pageOf{c.File, c.Old.Page()})
		}
	}
	if f := d.pages[pageOf{c.File, c.New.Page()}]; f != nil && c.New != 0 && !c.InImage() {
		f.slots[c.New.Slot()] = c.Tuple(old)
	}
	if t := d.wanted[at]; t != nil && old != nil {
		return d.keep(t, old)
	}
	return nil
}

func (d *digger) keep(t *table, tuple wal.Tuple) error {
	if d.finds[t] == nil {
		file, err := os.CreateTemp(d.scratch, "scratch")
		if err != nil {
			return err
		}
		d.finds[t] = &finds{file, bufio.NewWriter(file)}
		if err := os.Remove(file.Name()); err != nil {
			return err
		}
	}
	t.nameless--
	datum := tuple.Datum(t.rowType)
	_, err := d.finds[t].Write(append(binary.AppendUvarint(nil, uint64(len(datum))), datum...))
	return err
}

// each gives the versions back in batches.
func (f *finds) each(visit func([][]byte) error) error {
	if err := f.Flush(); err != nil {
		return err
	}
	if _, err := f.file.Seek(0, io.SeekStart); err != nil {
		return err
	}
	in := bufio.NewReader(f.file)
	var batch [][]byte
	for size := 0; ; {
		length, err := binary.ReadUvarint(in)
		if errors.Is(err, io.EOF) {
			return visit(batch)
		} else if err != nil {
			return err
		}
		if len(batch) == batchRows || size > 256<<10 {
			if err := visit(batch); err != nil {
				return err
			}
			batch, size = batch[:0], 0
		}
		datum := make([]byte, length)
		if _, err := io.ReadFull(in, datum); err != nil {
			return err
		}
		batch, size = append(batch, datum), size+len(datum)
	}
}
