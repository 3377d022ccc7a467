package rejoin

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/google/renameio/v2"

	"failover-monitor/internal/fencemark"
	"failover-monitor/internal/pgurl"
)

// altered is the lines of postgresql.auto.conf.
type altered []string

var (
	settingForm = regexp.MustCompile(`^\s*([\w.]+)\s*=?\s*(?:'((?:[^'\\]|''|\\.)*)'|([^\s#]*))`)
	quote       = strings.NewReplacer(`'`, `''`, `\`, `\\`, "\n", `\n`).Replace
	unquote     = strings.NewReplacer(`''`, `'`, `\\`, `\`, `\n`, "\n", `\'`, `'`).Replace
)

func settingLine(name, value string) string { return name + " = '" + quote(value) + "'\n" }

func alteredPath(dataDir string) string {
	path := filepath.Join(dataDir, "postgresql.auto.conf")
	if target, err := filepath.EvalSymlinks(path); err == nil {
		return target
	}
	return path
}

func readAltered(dataDir string) (a altered, err error) {
	text, err := os.ReadFile(alteredPath(dataDir))
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	for line := range strings.Lines(string(text)) {
		a = append(a, strings.TrimSuffix(line, "\n")+"\n")
	}
	return a, err
}

func (a altered) write(dataDir string, mode fs.FileMode) error {
	path := alteredPath(dataDir)
	if err := renameio.WriteFile(path, []byte(strings.Join(a, "")), mode, renameio.WithTempDir(filepath.Dir(path))); err != nil {
		return err
	}
	return flush(filepath.Dir(path))
}

func (a altered) get(name string) (value string) {
	for _, line := range a {
		if found := settingForm.FindStringSubmatch(line); found != nil && strings.EqualFold(found[1], name) {
			value = unquote(found[2]) + found[3]
		}
	}
	return value
}

// set removes the setting if the value is nil.
func (a *altered) set(name string, value *string) {
	*a = slices.DeleteFunc(*a, func(line string) bool {
		found := settingForm.FindStringSubmatch(line)
		return found != nil && strings.EqualFold(found[1], name)
	})
	if value != nil {
		*a = append(*a, settingLine(name, *value))
	}
}

// lift takes the fence out and puts back what it replaced, and reports whether there was one.
func (a *altered) lift() (fenced bool, err error) {
	for _, name := range []string{fencemark.SyncNames, fencemark.Preload} {
		text, marked := fencemark.Cut(name, a.get(name))
		if !marked {
			continue
		}
		record, err := fencemark.Parse(text)
		if fenced = true; err != nil {
			return true, err
		}
		if record.First && *record.Own == "" {
			record.Own = nil
		}
		a.set(name, record.Own)
		switch record.ReadOnly {
		case "unset":
			a.set(fencemark.ReadOnly, nil)
		case "on", "off":
			a.set(fencemark.ReadOnly, &record.ReadOnly)
		}
	}
	return fenced, nil
}

var (
	keywordForm  = regexp.MustCompile(`(\w+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|((?:[^\s\\]|\\.)*))`)
	escapedInfo  = regexp.MustCompile(`\\(.)`)
	plainKeyword = regexp.MustCompile(`^[\w./:-]+$`)
)

// parseConninfo reads primary_conninfo, in either of its forms.
func parseConninfo(text string) map[string]string {
	if keywords := pgurl.Written(text); keywords != nil {
		return keywords
	}
	keywords := map[string]string{}
	for _, found := range keywordForm.FindAllStringSubmatch(text, -1) {
		keywords[found[1]] = escapedInfo.ReplaceAllString(found[2]+found[3], "$1")
	}
	return keywords
}

func formatConninfo(keywords map[string]string) string {
	var pairs []string
	for _, key := range slices.Sorted(maps.Keys(keywords)) {
		if value := keywords[key]; plainKeyword.MatchString(value) {
			pairs = append(pairs, key+"="+value)
		} else if value != "" {
			pairs = append(pairs, key+"='"+strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(value)+"'")
		}
	}
	return strings.Join(pairs, " ")
}
