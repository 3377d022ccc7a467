package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"
)

const lineWidth = 100

// wrap prints text after label, folded under itself.
func (a *app) wrap(label, text string) {
	line, empty := label, true
	for word := range strings.FieldsSeq(text) {
		if !empty && len(line)+1+len(word) > lineWidth {
			fmt.Fprintln(a.out, line)
			line, empty = strings.Repeat(" ", len(label)), true
		}
		if !empty {
			line += " "
		}
		line, empty = line+word, false
	}
	fmt.Fprintln(a.out, line)
}

func printJSON[T any](out io.Writer, value T) error {
	encoder := json.NewEncoder(out)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

func stamp(t time.Time) string { return t.UTC().Format(time.DateTime) + " UTC" }
