package wal

import (
	"fmt"
	"time"
)

// Kind is a record's resource manager, and under it the operation.
type Kind uint16

// The kinds that a rescue looks at.
const (
	kindShutdown   Kind = 0x0000
	kindCheckpoint Kind = 0x0010
	kindSwitch     Kind = 0x0040
	// KindPages has whole pages, as written by VACUUM FULL and the like.
	KindPages          Kind = 0x00B0
	KindCommit         Kind = 0x0100
	KindPrepare        Kind = 0x0110
	KindCommitPrepared Kind = 0x0130
	KindAbortPrepared  Kind = 0x0140
	KindCreateFile     Kind = 0x0210
	KindLock           Kind = 0x0800
	kindRunning        Kind = 0x0810
	kindMultiInsert    Kind = 0x0950
	kindInsert         Kind = 0x0A00
	kindDelete         Kind = 0x0A10
	kindUpdate         Kind = 0x0A20
	kindHotUpdate      Kind = 0x0A40
	KindSequence       Kind = 0x0F00
	// KindGeneric has an extension's changes to pages, and kinds from KindCustom up are an extension's own.
	KindGeneric Kind = 0x1400
	KindCustom  Kind = 0x8000
)

// File is where a relation is stored. Rewriting or truncating a table gives it another.
type File struct{ Tablespace, Database, Number uint32 }

// Block is a page that a record changes.
type Block struct {
	File
	Page uint32
	// Main is false for a page of a free space map or the like.
	Main bool

	id    byte
	data  []byte
	image image
}

// Record is one entry of the log.
type Record struct {
	At, End LSN
	Kind    Kind
	// XID is the transaction or subtransaction that wrote it.
	XID    uint32
	Blocks []Block

	major int
	flag  bool // the operation's top bit: a transaction's end has details, or a heap page is new
	main  []byte
}

// cursor takes fields from the front of some bytes. Past their end it gives zeros, and remembers that.
type cursor struct {
	rest  []byte
	short bool
}

func (c *cursor) take(n int) []byte {
	if n < 0 || n > len(c.rest) {
		c.rest, c.short = nil, true
		return make([]byte, min(max(n, 0), 8))
	}
	taken := c.rest[:n]
	c.rest = c.rest[n:]
	return taken
}

func (c *cursor) u8() byte    { return c.take(1)[0] }
func (c *cursor) u16() uint16 { return order.Uint16(c.take(2)) }
func (c *cursor) u32() uint32 { return order.Uint32(c.take(4)) }
func (c *cursor) u64() uint64 { return order.Uint64(c.take(8)) }
func (c *cursor) file() File  { return File{c.u32(), c.u32(), c.u32()} }

// misshapen is a record that has a good checksum and yet is not as we know its kind.
func (r *Record) misshapen() error {
	return fmt.Errorf("the WAL record at %s, of kind %04X, is not laid out as PostgreSQL %d's are", r.At, r.Kind, r.major)
}

func (r *Record) check(c cursor) error {
	if c.short {
		return r.misshapen()
	}
	return nil
}

func (r *Record) decode(bytes []byte) error {
	info, manager := bytes[16]&0xF0, bytes[17]
	if r.flag = false; manager == 1 || manager == 9 || manager == 10 {
		r.flag, info = info&0x80 != 0, info&0x70
	}
	r.XID, r.Kind, r.Blocks = order.Uint32(bytes[4:]), Kind(manager)<<8|Kind(info), r.Blocks[:0]

	// All the headers come first, and then what they describe.
	c := cursor{rest: bytes[recordHeader:]}
	var lengths [33]struct{ image, data int }
	var file File
	main, payload := 0, 0
	for len(c.rest) > payload+main {
		switch id := c.u8(); {
		case id == 255:
			main = int(c.u8())
		case id == 254:
			main = int(c.u32())
		case id == 253: // a replication origin
			c.u16()
		case id == 252: // a subtransaction's top
			c.u32()
		case int(id) >= len(lengths):
			return r.misshapen()
		default:
			const hasImage, sameFile = 0x10, 0x80
			flags := c.u8()
			block := Block{id: id, Main: flags&0x0F == 0}
			lengths[id].data = int(c.u16())
			if flags&hasImage != 0 {
				lengths[id].image = block.image.describe(&c)
			}
			if flags&sameFile == 0 {
				file = c.file()
			}
			block.File, block.Page = file, c.u32()
			r.Blocks, payload = append(r.Blocks, block), payload+lengths[id].image+lengths[id].data
		}
	}
	for i := range r.Blocks {
		block := &r.Blocks[i]
		block.image.bytes, block.data = c.take(lengths[block.id].image), c.take(lengths[block.id].data)
	}
	r.main = c.take(main)
	return r.check(c)
}

// NextXID is set for a record before which no transaction from that one on has written.
func (r *Record) NextXID() (uint32, bool) {
	c := cursor{rest: r.main}
	switch r.Kind {
	case kindRunning:
		c.take(12)
		return c.u32(), !c.short
	case kindShutdown:
		c.take(24)
		return uint32(c.u64()), !c.short
	}
	return 0, false
}

// Redo is set for a checkpoint. The first change to a page after that place has the whole page with it.
func (r *Record) Redo() (LSN, bool) {
	c := cursor{rest: r.main}
	return LSN(c.u64()), r.Kind == kindShutdown || r.Kind == kindCheckpoint
}

// Created is the file of a KindCreateFile.
func (r *Record) Created() File { return (&cursor{rest: r.main}).file() }

// Locked visits the relations of a KindLock, which were locked against all use.
func (r *Record) Locked(visit func(database, relation uint32)) {
	c := cursor{rest: r.main}
	for n := c.u32(); n > 0 && !c.short; n-- {
		c.u32()
		visit(c.u32(), c.u32())
	}
}

// Outcome is the end of a transaction.
type Outcome struct {
	Time time.Time
	// XIDs are its own, and then those of the subtransactions that were not rolled back.
	XIDs []uint32
}

// Outcome decodes a KindCommit, KindCommitPrepared or KindAbortPrepared.
func (r *Record) Outcome() (Outcome, error) {
	const hasDatabase, hasChildren, hasFiles, hasInvalidations, isPrepared, hasStatistics = 1, 2, 4, 8, 16, 256
	const year2000 = 946684800e6
	c := cursor{rest: r.main}
	o := Outcome{time.UnixMicro(int64(c.u64()) + year2000).UTC(), []uint32{r.XID}}
	var has uint32
	if r.flag {
		has = c.u32()
	}
	if has&hasDatabase != 0 {
		c.take(8)
	}
	if has&hasChildren != 0 {
		for n := c.u32(); n > 0 && !c.short; n-- {
			o.XIDs = append(o.XIDs, c.u32())
		}
	}
	if has&isPrepared != 0 {
		skip := func(part uint32, each int) {
			if has&part != 0 {
				c.take(int(c.u32()) * each)
			}
		}
		skip(hasFiles, 12)
		if r.major < 18 {
			skip(hasStatistics, 12)
		} else {
			skip(hasStatistics, 16)
		}
		skip(hasInvalidations, 16)
		o.XIDs[0] = c.u32()
	}
	return o, r.check(c)
}

// Prepared is the transaction of a KindPrepare.
func (r *Record) Prepared() uint32 {
	c := cursor{rest: r.main}
	c.take(8)
	return c.u32()
}
