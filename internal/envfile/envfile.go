// Package envfile parses the files of systemd's EnvironmentFile=.
//
// It follows systemd's grammar, with one kindness: "export" may stand before a name,
// where systemd would skip the line.
package envfile

import (
	"fmt"
	"regexp"
	"strings"
)

// Value is one assignment.
type Value struct {
	Text string
	Line int
	// Comment is true if the value has an unquoted " #", which looks like a comment and is not one.
	Comment bool
}

var assignment = regexp.MustCompile(`^(?:export[ \t]+)?([A-Za-z_][A-Za-z0-9_]*)[ \t]*=`)

// Parse reads text whose lines end in "\n". The last assignment to a name wins.
// Comments and lines that assign nothing are skipped.
func Parse(text string) (map[string]Value, error) {
	values := map[string]Value{}
	for line := 1; text != ""; {
		rest := strings.TrimLeft(text, " \t")
		if match := assignment.FindStringSubmatch(rest); match == nil {
			_, rest, _ = strings.Cut(rest, "\n")
		} else {
			value := Value{Line: line}
			var closed bool
			if rest, closed = value.read(rest[len(match[0]):]); !closed {
				return values, fmt.Errorf("line %d: the value of %s opens a quote that is never closed; close it", line, match[1])
			}
			values[match[1]] = value
		}
		line += strings.Count(text[:len(text)-len(rest)], "\n")
		text = rest
	}
	return values, nil
}

// read takes a value off the front of text: any number of quoted parts, then an unquoted rest.
func (v *Value) read(text string) (rest string, closed bool) {
	var out []byte
	for {
		trimmed := strings.TrimLeft(text, " \t")
		v.Comment = len(trimmed) < len(text) && strings.HasPrefix(trimmed, "#")
		if text = trimmed; text == "" || (text[0] != '\'' && text[0] != '"') {
			break
		}
		if out, text, closed = quoted(out, text); !closed {
			return "", false
		}
	}
	keep, i := len(out), 0 // keep leaves out trailing white space
	for ; i < len(text) && text[i] != '\n'; i++ {
		c := text[i]
		if c == '\\' {
			if i++; i < len(text) && text[i] != '\n' {
				out = append(out, text[i])
			}
			keep = len(out)
			continue
		}
		v.Comment = v.Comment || (c == '#' && keep < len(out))
		if out = append(out, c); c != ' ' && c != '\t' {
			keep = len(out)
		}
	}
	v.Text = string(out[:keep])
	return text[min(i+1, len(text)):], true
}

// quoted appends the quoted part that text begins with.
func quoted(out []byte, text string) (_ []byte, rest string, closed bool) {
	quote := text[0]
	for i := 1; i < len(text); i++ {
		c := text[i]
		if c == quote {
			return out, text[i+1:], true
		}
		if quote == '"' && c == '\\' && i+1 < len(text) && strings.IndexByte("\"\\`$\n", text[i+1]) >= 0 {
			i++
			if c = text[i]; c == '\n' {
				continue
			}
		}
		out = append(out, c)
	}
	return out, "", false
}
