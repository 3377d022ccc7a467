package wal

import "slices"

// image is a whole page in a record, less the hole in its middle.
type image struct {
	bytes            []byte
	flags            byte
	holeAt, holeSize int
}

// The flags of an image.
const (
	hasHole = 0x01
	byPglz  = 0x04
	byLz4   = 0x08
	byZstd  = 0x10
)

// describe reads an image's header, and returns its length.
func (i *image) describe(c *cursor) int {
	length := int(c.u16())
	i.holeAt, i.flags = int(c.u16()), c.u8()
	if i.flags&hasHole != 0 && i.flags&(byPglz|byLz4|byZstd) != 0 {
		i.holeSize = int(c.u16())
	}
	return length
}

// Image returns the page as the record left it, if the record has it. The page is nil if it cannot be unpacked.
func (b Block) Image(pageSize int) (page Page, has bool) {
	i := b.image
	bytes := i.bytes
	switch {
	case len(bytes) == 0:
		return nil, false
	case i.flags&byPglz != 0:
		bytes = unpackPglz(bytes)
	case i.flags&byLz4 != 0:
		bytes = unpackLz4(bytes)
	case i.flags&byZstd != 0:
		return nil, true
	default:
		i.holeSize = pageSize - len(bytes)
	}
	if i.holeSize < 0 || len(bytes)+i.holeSize != pageSize || i.holeAt > len(bytes) {
		return nil, true
	}
	return slices.Concat(bytes[:i.holeAt], make([]byte, i.holeSize), bytes[i.holeAt:]), true
}

// repeat appends what came some way back, which may run into what it appends.
func repeat(out []byte, back, length int) []byte {
	if back == 0 || back > len(out) {
		return nil
	}
	for range length {
		out = append(out, out[len(out)-back])
	}
	return out
}

// unpackPglz reads groups of eight items, each a byte or a repeat as a bit of the group's first byte says.
func unpackPglz(packed []byte) (out []byte) {
	for c := (cursor{rest: packed}); len(c.rest) > 0; {
		for control, bit := c.u8(), 0; bit < 8 && len(c.rest) > 0; bit++ {
			first := c.u8()
			if control>>bit&1 == 0 {
				out = append(out, first)
				continue
			}
			back, length := int(first>>4)<<8|int(c.u8()), int(first&15)+3
			if length == 18 {
				length += int(c.u8())
			}
			if out = repeat(out, back, length); out == nil {
				return nil
			}
		}
	}
	return out
}

// unpackLz4 reads runs of plain bytes, each but the last followed by a repeat.
func unpackLz4(packed []byte) (out []byte) {
	c := cursor{rest: packed}
	length := func(nibble byte) int {
		n := int(nibble)
		for more := nibble == 15; more; {
			next := c.u8()
			n, more = n+int(next), next == 255
		}
		return n
	}
	for {
		token := c.u8()
		if out = append(out, c.take(length(token>>4))...); len(c.rest) == 0 {
			return out
		}
		back := int(c.u8()) | int(c.u8())<<8
		if out = repeat(out, back, length(token&15)+4); out == nil {
			return nil
		}
	}
}
