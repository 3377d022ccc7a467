package scrub

import (
	"strings"
	"testing"

	"failover-monitor/internal/lab/expect"
)

func TestClean(t *testing.T) {
	var s Scrubber
	for _, secret := range []string{"p@ss word", "token", "token-and-more", "pg", "two\nlines"} {
		s.Add(secret)
	}
	for text, want := range map[string]string{
		"p@ss word p%40ss+word p@ss%20word": "[secret] [secret] [secret]",
		"token-and-more pg two\nlines":      "[secret] pg [secret]",
		"a\r\nb\x1b[2J\u202ec\td":           "a b [2J c d",
		strings.Repeat("é", 2000):           strings.Repeat("é", 998) + "...",
	} {
		expect.Equal(t, s.Clean(text), want)
	}
}
