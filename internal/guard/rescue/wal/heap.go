package wal

import "slices"

// TID is the place of a row's version in its table's file. No version has the zero TID.
type TID uint64

// Place makes a TID.
func Place(page uint32, slot uint16) TID { return TID(page)<<16 | TID(slot) }

// Page and Slot are its parts.
func (t TID) Page() uint32 { return uint32(t >> 16) }

// Slot counts from 1.
func (t TID) Slot() uint16 { return uint16(t) }

// Change is an insert if it has no Old, a delete if it has no New, and else an update.
type Change struct {
	File
	Old, New TID
	// Rekeyed is false if an update left the columns of every unique index alone. True promises nothing.
	Rekeyed bool

	// What the change put in the old version's header.
	xmax  uint32
	multi bool
	// The new version, unless the record has its page instead, less what it shares with the old one at either end.
	header, data   []byte
	prefix, suffix int
}

// Changes visits what a record does to rows, if anything.
func (r *Record) Changes(visit func(Change) error) error {
	if !slices.Contains([]Kind{kindInsert, kindMultiInsert, kindDelete, kindUpdate, kindHotUpdate}, r.Kind) {
		return nil
	}
	if len(r.Blocks) == 0 {
		return r.misshapen()
	}
	block := r.Blocks[0]
	main, data := cursor{rest: r.main}, cursor{rest: block.data}
	change, whole := Change{File: block.File}, len(block.data) > 0
	emit := func() error {
		if main.short || data.short {
			return r.misshapen()
		}
		return visit(change)
	}
	if r.Kind == kindMultiInsert {
		main.take(2)
		for i := range main.u16() {
			if change.New = Place(block.Page, i+1); !r.flag {
				change.New = Place(block.Page, main.u16())
			}
			if whole {
				data.take((len(block.data) - len(data.rest)) % 2)
				length := int(data.u16())
				change.header, change.data = data.take(5), data.take(length)
			}
			if err := emit(); err != nil {
				return err
			}
		}
		return nil
	}
	if r.Kind != kindInsert {
		const isMulti, keysUpdated, hasPrefix, hasSuffix = 0x01, 0x10, 0x20, 0x40
		change.xmax, change.Old = main.u32(), Place(r.Blocks[len(r.Blocks)-1].Page, main.u16())
		bits, flags := main.u8(), main.u8()
		change.multi, change.Rekeyed = bits&isMulti != 0, bits&keysUpdated != 0
		if r.Kind == kindDelete {
			return emit()
		}
		main.u32()
		if whole && flags&hasPrefix != 0 {
			change.prefix = int(data.u16())
		}
		if whole && flags&hasSuffix != 0 {
			change.suffix = int(data.u16())
		}
	}
	if change.New = Place(block.Page, main.u16()); whole {
		change.header = data.take(5)
		change.data = data.rest
	}
	return emit()
}

// Tuple is a row's version as it is stored.
type Tuple []byte

// tupleHeader is the length of the part before the bitmap of NULLs. Its last byte says where the values begin.
const tupleHeader = 23

func (t Tuple) values() []byte { return t[t[tupleHeader-1]:] }

func (t Tuple) valid() bool {
	return len(t) >= tupleHeader && t[tupleHeader-1] >= tupleHeader && int(t[tupleHeader-1]) <= len(t)
}

// Ended reports whether this is the version that a change replaced or deleted, and not a later one in its place.
func (c Change) Ended(t Tuple) bool {
	const xmaxIsMulti = 0x1000
	return t != nil && order.Uint32(t[4:]) == c.xmax && (order.Uint16(t[20:])&xmaxIsMulti != 0) == c.multi
}

// InImage reports whether the record has the new version only in its page.
func (c Change) InImage() bool { return c.header == nil }

// Tuple returns the new version, given the old one, or nil if that is not enough.
func (c Change) Tuple(old Tuple) Tuple {
	t := Tuple(slices.Concat(make([]byte, tupleHeader-len(c.header)), c.header, c.data))
	if !t.valid() {
		return nil
	}
	if c.prefix+c.suffix == 0 {
		return t
	}
	if old == nil || max(c.prefix, c.suffix) > len(old.values()) {
		return nil
	}
	return slices.Concat(t[:len(t)-len(t.values())], old.values()[:c.prefix], t.values(), old[len(old)-c.suffix:])
}

// Datum is the version as a value of its table's row type, less the length that comes first.
func (t Tuple) Datum(rowType uint32) []byte {
	return append(order.AppendUint32(order.AppendUint32(nil, ^uint32(0)), rowType), t[12:]...)
}

// Page is a page of a table.
type Page []byte

const pageHeader = 24

// Slots is how many places it has.
func (p Page) Slots() uint16 {
	if len(p) < pageHeader {
		return 0
	}
	return uint16(max(min(int(order.Uint16(p[12:])), len(p))-pageHeader, 0) / 4)
}

// Tuple returns the version in a slot, living or dead, or nil.
func (p Page) Tuple(slot uint16) Tuple {
	if slot == 0 || slot > p.Slots() {
		return nil
	}
	pointer := order.Uint32(p[pageHeader+4*(int(slot)-1):])
	offset, normal, length := int(pointer&0x7FFF), pointer>>15&3 == 1, int(pointer>>17)
	if bigEndian := order.Uint16([]byte{0, 1}) == 1; bigEndian {
		offset, length = length, offset
	}
	if !normal || offset+length > len(p) || !Tuple(p[offset:offset+length]).valid() {
		return nil
	}
	return Tuple(p[offset : offset+length])
}
