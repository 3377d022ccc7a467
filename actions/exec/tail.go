package exec

import (
	"slices"
	"strings"
)

const (
	keptBytes = 8 << 10
	keptLines = 10
)

// tail keeps the end of a command's output, however much it prints.
type tail struct {
	data []byte
	cut  bool
}

func (t *tail) Write(data []byte) (int, error) {
	t.data = append(t.data, data...)
	if extra := len(t.data) - keptBytes; extra > 0 {
		t.data, t.cut = t.data[:copy(t.data, t.data[extra:])], true
	}
	return len(data), nil
}

func (t *tail) lines() []string {
	lines := strings.Split(string(t.data), "\n")
	if t.cut {
		lines = lines[1:] // It could begin in the middle of a secret, which would then not be recognised.
	}
	lines = slices.DeleteFunc(lines, func(line string) bool { return strings.TrimSpace(line) == "" })
	return lines[max(0, len(lines)-keptLines):]
}
