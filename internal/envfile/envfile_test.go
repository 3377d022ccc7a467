package envfile

import (
	"strings"
	"testing"

	"failover-monitor/internal/lab/expect"
)

var cases = map[string]Value{
	"A=b":                           {Text: "b", Line: 1},
	"A=":                            {Line: 1},
	"  A =  b  c \t\n":              {Text: "b  c", Line: 1},
	"export A=b":                    {Text: "b", Line: 1},
	"# A=x\n;A=y\n\nwords\nA=b":     {Text: "b", Line: 5},
	"A=x\nA=b":                      {Text: "b", Line: 2},
	"A=b\"c\"'d'":                   {Text: `b"c"'d'`, Line: 1},
	"A=$B=#c":                       {Text: "$B=#c", Line: 1},
	"A=b\\\nc\\ \\\\":               {Text: `bc \`, Line: 1},
	`A='b \" $c #'`:                 {Text: `b \" $c #`, Line: 1},
	"A=\"b\\\" \\\\ \\$ \\n\\\nc\"": {Text: `b" \ $ \nc`, Line: 1},
	"B='x\ny'\nA='b' \"c\"":         {Text: "bc", Line: 3},
	"A=b # note":                    {Text: "b # note", Line: 1, Comment: true},
	"A=\"b\" # note":                {Text: "b# note", Line: 1, Comment: true},
}

func TestParse(t *testing.T) {
	for text, want := range cases {
		values, err := Parse(text)
		expect.OK(t, err)
		expect.Equal(t, values["A"], want)
	}
	_, err := Parse("\nA=\"b\nB=c\n")
	expect.Has(t, err, "line 2", "A", "never closed")
}

// FuzzParse checks that any text parses or fails cleanly, and that any value survives being quoted.
func FuzzParse(f *testing.F) {
	for text := range cases {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		values, _ := Parse(text)
		for name, value := range values {
			expect.Has(t, strings.Split(text, "\n")[value.Line-1], name)
		}
		values, err := Parse(`A="` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(text) + "\"\nB=b")
		expect.OK(t, err)
		expect.Equal(t, [2]string{values["A"].Text, values["B"].Text}, [2]string{text, "b"})
	})
}
