package rejoin

import (
	"fmt"
	"strings"

	"failover-monitor/internal/guard/rescue/wal"
)

type lsn = wal.LSN

// history is the timelines that a server has been on, in order.
type history []branch

// branch is one of them. The last has no end.
type branch struct {
	timeline uint32
	ends     lsn
}

func historyFile(timeline uint32) string { return fmt.Sprintf("%08X.history", timeline) }

func parseLSN(text string) lsn {
	var high, low lsn
	_, _ = fmt.Sscanf(text, "%X/%X", &high, &low)
	return high<<32 | low
}

// parseHistory reads the history file of a timeline. The first has none.
func parseHistory(timeline uint32, text []byte) (h history) {
	for line := range strings.Lines(string(text)) {
		var parent uint32
		var ends string
		if n, _ := fmt.Sscanf(line, "%d %s", &parent, &ends); n == 2 {
			h = append(h, branch{parent, parseLSN(ends)})
		}
	}
	return append(h, branch{timeline, wal.End})
}

func (h history) timeline() uint32 { return h[len(h)-1].timeline }

// fork returns the last timeline that two servers share, and where the first of them left it: at wal.End if neither has.
// Two promotions may have picked the same number, so a timeline is shared only if it began at the same place.
func (h history) fork(other history) (shared branch) {
	for i := range min(len(h), len(other)) {
		if h[i].timeline != other[i].timeline {
			break
		}
		if shared = (branch{h[i].timeline, min(h[i].ends, other[i].ends)}); h[i].ends != other[i].ends {
			break
		}
	}
	return shared
}

// segment names the file that holds a place. The one in which a timeline begins has its parent's records too.
func (h history) segment(at, size lsn) string {
	timeline := h.timeline()
	for _, b := range h {
		if at/size < b.ends/size {
			timeline = b.timeline
			break
		}
	}
	return fmt.Sprintf("%08X%08X%08X", timeline, uint64(at>>32), uint64(at&0xFFFFFFFF/size))
}
