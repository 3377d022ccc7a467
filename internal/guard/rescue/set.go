package rescue

import (
	"iter"
	"maps"
	"math/bits"
	"slices"
)

// set takes a bit for each member where they are close together, as transactions and the rows of a page are.
type set[T ~uint32 | ~uint64] map[T]uint64

func (s set[T]) add(member T)      { s[member/64] |= 1 << (member % 64) }
func (s set[T]) has(member T) bool { return s[member/64]&(1<<(member%64)) != 0 }

// remove reports whether it was a member.
func (s set[T]) remove(member T) bool {
	if !s.has(member) {
		return false
	}
	if s[member/64] &^= 1 << (member % 64); s[member/64] == 0 {
		delete(s, member/64)
	}
	return true
}

func (s set[T]) size() (n int64) {
	for _, word := range s {
		n += int64(bits.OnesCount64(word))
	}
	return n
}

func (s set[T]) sorted() iter.Seq[T] {
	return func(yield func(T) bool) {
		for _, key := range slices.Sorted(maps.Keys(s)) {
			for word := s[key]; word != 0; word &= word - 1 {
				if !yield(key*64 + T(bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}
