// Package tomlfile is the loader of both programs: a TOML file, its env file, the references in its
// strings, and problems that name their line and their cure. See decode.go for the struct tags.
package tomlfile

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/BurntSushi/toml"

	"failover-monitor/internal/envfile"
	"failover-monitor/internal/scrub"
)

// Source says what to load.
type Source struct {
	// Program is monitor or guard.
	Program, Path string
	// EnvFile is PROGRAM.env beside Path unless set. Only then must it be readable.
	EnvFile  string
	Scrubber *scrub.Scrubber
	// Getenv is os.LookupEnv unless set.
	Getenv func(string) (string, bool)
	// WithoutSecrets makes a missing variable, file or program no problem. Its key is listed in Decoder.Absent, and not checked.
	WithoutSecrets bool
}

// EnvPath is where the env file is.
func (s Source) EnvPath() string {
	return cmp.Or(s.EnvFile, filepath.Join(filepath.Dir(s.Path), s.Program+".env"))
}

// File is a parsed configuration and its environment.
type File struct {
	source   Source
	document table
	lines    map[string]int
	expander *expander
}

// UseVault gives the references to Vault their values from now on. Until then they are listed in Decoder.InVault.
func (f *File) UseVault(read func(mount, path, key string) (string, error)) { f.expander.vault = read }

func (s Source) failure(problems ...Problem) error {
	if len(problems) == 0 {
		return nil
	}
	for i := range problems {
		problems[i].Key, problems[i].Text = s.Scrubber.Clean(problems[i].Key), s.Scrubber.Clean(problems[i].Text)
	}
	return &Error{Path: s.Path, Problems: problems}
}

// Open parses the file, and reads the env file.
func (s Source) Open() (*File, error) {
	text, err := readText(s.Path)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		cure := "use sudo, or name a file that you may read with --config"
		if errors.Is(err, fs.ErrNotExist) {
			cure = "write one with failover-" + s.Program + " init, or name another with --config"
		}
		err = fmt.Errorf("cannot read it: %w; %s", pathErr.Err, cure)
	}
	if err != nil {
		return nil, s.failure(Problem{Text: err.Error()})
	}
	f := &File{source: s}
	if _, err := toml.Decode(text, &f.document); err != nil {
		return nil, s.failure(syntaxProblem(text, err))
	}
	f.lines = locate(text)
	if f.expander, err = s.environment(); err != nil {
		return nil, Source{Path: f.expander.envPath, Scrubber: s.Scrubber}.failure(Problem{Text: err.Error()})
	}
	return f, nil
}

func (s Source) environment() (*expander, error) {
	dir, err := filepath.Abs(filepath.Dir(s.Path))
	x := &expander{dir: dir, getenv: s.Getenv, envPath: s.EnvPath(), scrubber: s.Scrubber, withoutSecrets: s.WithoutSecrets}
	if x.getenv == nil {
		x.getenv = os.LookupEnv
	}
	if err != nil {
		return x, err
	}
	text, err := readText(x.envPath)
	if s.EnvFile == "" && (errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission)) {
		x.envErr = err
		return x, nil
	}
	if err == nil {
		x.env, err = envfile.Parse(text)
	}
	return x, err
}

// Variable returns one from the environment or the env file, or "".
func (s Source) Variable(name string) string {
	x, _ := s.environment() // Open reports it.
	value, _ := x.variable(name, "", true)
	return value
}

// quotedValue matches the parser's echo of a value, which may be a secret that lacks its quotes.
var quotedValue = regexp.MustCompile(`"[^"]{3,}"`)

func syntaxProblem(text string, err error) Problem {
	parse, ok := errors.AsType[toml.ParseError](err)
	if !ok {
		return Problem{Text: err.Error()}
	}
	cure := "strings need straight quotes, and a key may be set only once"
	if lines := strings.Split(text, "\n"); parse.Position.Line >= 1 && parse.Position.Line <= len(lines) {
		switch line := lines[parse.Position.Line-1]; {
		case strings.HasPrefix(line, "```"):
			cure = "the line is a Markdown fence, copied with the text; remove it"
		case strings.ContainsAny(line, "\u201c\u201d\u2018\u2019"):
			cure = "the line has curly quotes; replace them with straight ones"
		case strings.ContainsAny(line, "\u00a0\u200b\u202f\ufeff"):
			cure = "the line has a no-break or invisible space; retype it"
		}
	}
	return Problem{Line: parse.Position.Line, Text: fmt.Sprintf("not valid TOML (%s); %s", quotedValue.ReplaceAllString(parse.Message, "a value"), cure)}
}
