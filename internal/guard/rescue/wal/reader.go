package wal

import (
	"context"
	"errors"
	"hash/crc32"
	"io"
	"os"
)

const (
	shortHeader  = 24
	longHeader   = 40
	recordHeader = 24

	// The flags of a page.
	continues  = 1
	overwrites = 8
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)

	// errInvalid is the end of the log, or damage: they look the same.
	errInvalid = errors.New("no valid record")
	// errTorn is a record that a crash cut short, and that the server wrote on after.
	errTorn = errors.New("torn record")
)

// reader is a place in the log.
type reader struct {
	*Log
	at       LSN
	file     *os.File
	window   []byte // some pages of file
	windowAt LSN
	bytes    []byte // the record
}

// run visits one unbroken run of records, and returns how far the log was good.
func (l *Log) run(ctx context.Context, span Span, visit func(*Record) error) (reached LSN, err error) {
	r, record := reader{Log: l}, Record{major: l.major}
	defer func() { _ = r.file.Close() }()
	err = r.seek(span.From)
	for count := 0; err == nil; count++ {
		if reached = r.at; reached >= span.To {
			break
		}
		if err = r.next(&record); errors.Is(err, errTorn) {
			err = nil
		} else if err == nil && record.End > span.To {
			return span.To, nil
		} else if err == nil && record.End > span.From {
			err = visit(&record)
		}
		if err == nil && count%1024 == 0 {
			err = ctx.Err()
		}
	}
	if errors.Is(err, errInvalid) {
		err = nil
	}
	return reached, err
}

// page returns the rest of the page from the reader's place.
func (r *reader) page() ([]byte, error) {
	if r.at < r.windowAt || r.at >= r.windowAt+LSN(len(r.window)) {
		if err := r.slide(); err != nil {
			return nil, err
		}
	}
	return r.window[r.at-r.windowAt:][:r.pageSize-r.at%r.pageSize], nil
}

func (r *reader) slide() (err error) {
	if path := r.path(r.at); r.file == nil || r.file.Name() != path {
		_ = r.file.Close()
		if r.file, err = os.Open(path); errors.Is(err, os.ErrNotExist) {
			return errInvalid
		} else if err != nil {
			return err
		}
	}
	if r.window == nil {
		r.window = make([]byte, 16*r.pageSize)
	}
	r.windowAt = r.at - r.at%r.pageSize
	n, err := r.file.ReadAt(r.window[:cap(r.window)], int64(r.windowAt%r.SegmentSize))
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if r.window = r.window[:LSN(n)-LSN(n)%r.pageSize]; len(r.window) == 0 {
		return errInvalid
	}
	return nil
}

// enter steps over a page's header, and returns its flags and how much of an earlier record is yet to come.
func (r *reader) enter() (flags uint16, rest int, err error) {
	page, err := r.page()
	if err != nil {
		return 0, 0, err
	}
	// A recycled file has the pages of another place.
	if order.Uint16(page) != magics[r.major] || LSN(order.Uint64(page[8:])) != r.at {
		return 0, 0, errInvalid
	}
	if r.at%r.SegmentSize == 0 {
		r.at += longHeader - shortHeader
	}
	r.at += shortHeader
	if flags = order.Uint16(page[2:]); flags&continues != 0 {
		rest = int(order.Uint32(page[16:]))
	}
	return flags, rest, nil
}

// seek goes to the first record that begins in a place's page or later.
func (r *reader) seek(to LSN) error {
	for r.at = to - to%r.pageSize; ; r.at += r.pageSize - r.at%r.pageSize {
		_, rest, err := r.enter()
		if err != nil {
			return err
		}
		if LSN(rest) <= r.pageSize-r.at%r.pageSize {
			r.at = align(r.at + LSN(rest))
			return nil
		}
	}
}

func align(at LSN) LSN { return (at + 7) &^ 7 }

// gather reads the bytes of one record, from as many pages as it takes.
func (r *reader) gather() (begins LSN, err error) {
	if r.at%r.pageSize == 0 {
		if _, rest, err := r.enter(); err != nil {
			return 0, err
		} else if rest != 0 {
			return 0, errInvalid
		}
	}
	begins, r.bytes = r.at, r.bytes[:0]
	for length := 0; ; {
		page, err := r.page()
		if err != nil {
			return 0, err
		}
		if length == 0 {
			if length = int(order.Uint32(page)); length < recordHeader {
				return 0, errInvalid
			}
		}
		n := min(len(page), length-len(r.bytes))
		r.bytes, r.at = append(r.bytes, page[:n]...), r.at+LSN(n)
		if len(r.bytes) == length {
			return begins, nil
		}
		switch flags, rest, err := r.enter(); {
		case err != nil:
			return 0, err
		case flags&overwrites != 0:
			return 0, errTorn
		case rest != length-len(r.bytes):
			return 0, errInvalid
		}
	}
}

// next replaces a record with the one that follows it.
func (r *reader) next(record *Record) error {
	begins, err := r.gather()
	if err != nil {
		return err
	}
	sum := crc32.Update(crc32.Checksum(r.bytes[recordHeader:], castagnoli), castagnoli, r.bytes[:20])
	if sum != order.Uint32(r.bytes[20:]) || record.At != 0 && record.At != LSN(order.Uint64(r.bytes[8:])) {
		return errInvalid
	}
	r.at = align(r.at)
	record.At, record.End = begins, r.at
	if err := record.decode(r.bytes); err != nil {
		return err
	}
	if record.Kind == kindSwitch {
		r.at = r.segment(r.at + r.SegmentSize - 1)
	}
	return nil
}
