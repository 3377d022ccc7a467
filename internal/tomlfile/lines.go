package tomlfile

import (
	"fmt"
	"regexp"
	"strings"
)

// token matches what matters for finding keys: a comment, a string, a bare word, or one other character.
var token = regexp.MustCompile(`#[^\n]*|"""(?s:\\.|[^\\])*?"{3,5}|'''(?s:.)*?'{3,5}|"(?:\\.|[^"\\])*"|'[^']*'|[\w+:-]+|[^ \t]`)

// locator finds the line of each key in a valid TOML document. The TOML library
// keeps no position for the keys in an array of tables.
type locator struct {
	tokens []string
	line   int
	lines  map[string]int
	counts map[string]int // how many tables each array of tables has so far
}

// locate maps keys such as "steps[3].token" to lines. Indexes count from one.
func locate(text string) map[string]int {
	l := &locator{tokens: token.FindAllString(text, -1), line: 1, lines: map[string]int{}, counts: map[string]int{}}
	table := ""
	for l.skipBlank(); len(l.tokens) > 0; l.skipBlank() {
		if l.take("[") {
			table = l.header()
		} else {
			l.pair(table)
		}
	}
	return l.lines
}

func (l *locator) next() string {
	if len(l.tokens) == 0 {
		return ""
	}
	t := l.tokens[0]
	l.tokens, l.line = l.tokens[1:], l.line+strings.Count(t, "\n")
	return t
}

func (l *locator) take(t string) bool { return len(l.tokens) > 0 && l.tokens[0] == t && l.next() == t }

func (l *locator) skipBlank() {
	for len(l.tokens) > 0 && strings.ContainsRune("\n#,", rune(l.tokens[0][0])) {
		l.next()
	}
}

// key reads a dotted key below parent. On the way, an array of tables means its last table.
func (l *locator) key(parent string) string {
	for {
		key := Child(parent, strings.Trim(l.next(), `"'`))
		if l.lines[key] == 0 {
			l.lines[key] = l.line
		}
		if !l.take(".") {
			return key
		}
		if parent = key; l.counts[key] > 0 {
			parent = Item(key, l.counts[key]-1)
		}
	}
}

func (l *locator) header() string {
	array := l.take("[")
	table := l.key("")
	if array {
		l.counts[table]++
		table = Item(table, l.counts[table]-1)
		l.take("]")
	}
	l.take("]")
	l.lines[table] = l.line
	return table
}

func (l *locator) pair(table string) {
	key := l.key(table)
	l.take("=")
	l.value(key)
}

func (l *locator) value(key string) {
	switch l.next() {
	case "{":
		for l.skipBlank(); len(l.tokens) > 0 && !l.take("}"); l.skipBlank() {
			l.pair(key)
		}
	case "[":
		l.skipBlank()
		for i := 0; len(l.tokens) > 0 && !l.take("]"); i++ {
			l.lines[Item(key, i)] = l.line
			l.value(Item(key, i))
			l.skipBlank()
		}
	default: // A float or a date has several tokens.
		for len(l.tokens) > 0 && !strings.ContainsRune("\n#,]}", rune(l.tokens[0][0])) {
			l.next()
		}
	}
}

// Child returns the key of an entry in a table.
func Child(parent, name string) string {
	if parent == "" {
		return name
	}
	return parent + "." + name
}

// Item returns the key of an entry in a list.
func Item(list string, index int) string { return fmt.Sprintf("%s[%d]", list, index+1) }
