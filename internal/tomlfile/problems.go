package tomlfile

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// Problem is one fault in the configuration. Its text ends with the cure.
type Problem struct {
	// Line is zero when it is not known.
	Line int
	Key  string
	Text string
}

// Error lists every problem of a file.
type Error struct {
	Path     string
	Problems []Problem
}

func (e *Error) Error() string {
	var b strings.Builder
	if len(e.Problems) > 1 {
		fmt.Fprintf(&b, "the configuration has %d problems:", len(e.Problems))
	} else {
		b.WriteString("the configuration has a problem:")
	}
	for _, p := range e.Problems {
		b.WriteString("\n  " + e.Path)
		if p.Line > 0 {
			fmt.Fprintf(&b, ":%d", p.Line)
		}
		if p.Key != "" {
			b.WriteString(": " + p.Key)
		}
		b.WriteString(": " + p.Text)
	}
	return b.String()
}

// Touches reports whether a problem concerns the whole file, or one of the given keys or tables.
func (e *Error) Touches(keys ...string) bool {
	return slices.ContainsFunc(e.Problems, func(p Problem) bool {
		return p.Key == "" || slices.ContainsFunc(keys, func(key string) bool { return Within(p.Key, key) })
	})
}

// Within reports whether key is parent or lies below it.
func Within(key, parent string) bool {
	rest, ok := strings.CutPrefix(key, parent)
	return ok && (rest == "" || rest[0] == '.' || rest[0] == '[')
}

// findings collects problems, one for each key, so that a fault is not reported again through its effects.
type findings struct {
	lines    map[string]int
	problems []Problem
	// Unsound holds the keys whose value is not usable: faulty, or still in Vault.
	Unsound []string
	// Absent holds those that withoutSecrets has passed over.
	Absent         []string
	withoutSecrets bool
}

// absence matches a problem that is only this machine's. Drivers and SDKs open the files, and their errors arrive here as text.
var absence = regexp.MustCompile(`the variable \w+ is (not set|empty)|no such file or directory|permission denied|executable file not found`)

// Sound reports whether the value of key, and all within it, can be used.
func (f *findings) Sound(key string) bool {
	return !slices.ContainsFunc(f.Unsound, func(bad string) bool { return Within(key, bad) || Within(bad, key) })
}

// Addf adds a problem with a key's value, unless it has one.
func (f *findings) Addf(key, format string, args ...any) {
	if !f.Sound(key) {
		return
	}
	f.Unsound = append(f.Unsound, key)
	f.Report(key, fmt.Sprintf(format, args...))
}

// Report adds a problem that leaves the key's value usable.
func (f *findings) Report(key, text string) {
	if f.withoutSecrets && absence.MatchString(text) {
		if !slices.Contains(f.Absent, key) {
			f.Absent = append(f.Absent, key)
		}
		return
	}
	line := 0
	for at := key; line == 0 && at != ""; at = at[:max(0, strings.LastIndexAny(at, ".["))] {
		line = f.lines[at]
	}
	if problem := (Problem{Line: line, Key: key, Text: text}); !slices.Contains(f.problems, problem) {
		f.problems = append(f.problems, problem)
	}
}

func (f *findings) sorted() []Problem {
	return slices.SortedStableFunc(slices.Values(f.problems), func(a, b Problem) int { return cmp.Compare(a.Line, b.Line) })
}

// Suggest names the choice that word is a slip for, or else all of them.
func Suggest(word string, choices []string) string {
	best, least := "", len(word)/3+2
	for _, choice := range choices {
		if d := distance(strings.ToLower(word), strings.ToLower(choice)); d < least {
			best, least = choice, d
		}
	}
	if best != "" {
		return fmt.Sprintf("did you mean %q?", best)
	}
	return "use one of: " + strings.Join(choices, ", ")
}

// distance counts the insertions, deletions and substitutions between a and b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
