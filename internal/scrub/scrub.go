// Package scrub makes text from outside fit for logs, pages and the disk.
package scrub

import (
	"cmp"
	"log/slog"
	"net/url"
	"slices"
	"strings"
	"sync"
	"unicode"
	"unicode/utf8"
)

const (
	// minSecret keeps a toy password such as "pg" from shredding every message.
	minSecret = 4
	maxLine   = 2000
)

// Scrubber knows every secret that the process has seen. The zero value is ready to use.
type Scrubber struct {
	mu      sync.RWMutex
	secrets []string // longest first, so that a secret inside another leaves no rest
}

// Add registers a secret, also in the forms that it takes inside a URL.
func (s *Scrubber) Add(secret string) {
	if len(secret) < minSecret {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.secrets = append(s.secrets, secret, url.QueryEscape(secret), url.PathEscape(secret), Escape(secret))
	slices.SortFunc(s.secrets, func(a, b string) int { return cmp.Or(len(b)-len(a), strings.Compare(a, b)) })
	s.secrets = slices.Compact(s.secrets)
}

// Escape percent-encodes text so that it means itself in any part of a URL.
func Escape(text string) string { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }

// Clean returns text as one bounded line with no secret and no control character.
func (s *Scrubber) Clean(text string) string {
	s.mu.RLock()
	for _, secret := range s.secrets {
		text = strings.ReplaceAll(text, secret, "[secret]")
	}
	s.mu.RUnlock()
	text = strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return ' '
		}
		return r
	}, text)
	return Cut(strings.Join(strings.Fields(text), " "), maxLine)
}

// Attr is a slog ReplaceAttr function that cleans strings and errors.
func (s *Scrubber) Attr(_ []string, a slog.Attr) slog.Attr {
	if _, isError := a.Value.Any().(error); isError || a.Value.Kind() == slog.KindString {
		return slog.String(a.Key, s.Clean(a.Value.String()))
	}
	return a
}

// Cut shortens text to at most limit bytes, between characters, and marks the cut.
func Cut(text string, limit int) string {
	if len(text) <= limit {
		return text
	}
	end := limit - len("...")
	for end > 0 && !utf8.RuneStart(text[end]) {
		end--
	}
	return text[:end] + "..."
}
