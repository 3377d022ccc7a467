package tomlfile

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"failover-monitor/internal/duration"
)

// table is a TOML table as the parser gives it. Untyped values end in this file.
type table = map[string]any

// Decoder fills structs from a parsed document, and goes on after a fault so that
// all are reported at once. Beside `toml`, it reads these tags:
//
//	default:"60s"      the value when the key is absent
//	oneof:"halt,continue"
//	is:"required"      not absent or empty
//	is:"secret"        kept out of every log, page and file
//	is:"positive"      a number or duration above zero; neither may ever be negative
//	is:"url"           http or https
//	is:"path"          relative to the configuration file
//	is:"local"         may differ between monitors, as secrets, URLs and paths may
//	is:"word"          no white space
//	is:"name"          letters, digits, "-" and "_"
type Decoder struct {
	findings
	*expander
	source Source
	kinds  Kinds
	// Plain holds each value that is not a secret or local, and InVault the keys whose value has yet to be read from Vault.
	Plain   map[string]string
	InVault []string
}

// Kinded is a table whose key "kind" says which other keys it takes.
type Kinded interface {
	KindName() string
	// Take is given the struct for those keys.
	Take(settings reflect.Value)
}

// Kinds maps the name of each kind to a function that returns a pointer to its empty settings.
type Kinds map[string]func() reflect.Value

// Decode fills a struct. The caller adds its own problems to the decoder, and then asks for Err.
func Decode[T any](f *File, into *T, kinds Kinds) *Decoder {
	d := &Decoder{findings: findings{lines: f.lines, withoutSecrets: f.source.WithoutSecrets}, expander: f.expander, source: f.source, kinds: kinds, Plain: map[string]string{}}
	d.structs("", f.document, reflect.ValueOf(into).Elem())
	return d
}

// Err returns the problems as an *Error, or nil.
func (d *Decoder) Err() error { return d.source.failure(d.sorted()...) }

// Dir is the folder that relative paths start at.
func (d *Decoder) Dir() string { return d.dir }

// Stale names the variables whose value in the env file is hidden by another in the environment.
func (d *Decoder) Stale() []string { return d.stale }

type tags reflect.StructTag

func (t tags) get(name string) string { return reflect.StructTag(t).Get(name) }
func (t tags) is(rule string) bool    { return slices.Contains(strings.Split(t.get("is"), ","), rule) }

var (
	durationType = reflect.TypeFor[time.Duration]()
	// PlainName matches what the tag "name" allows.
	PlainName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,62}$`)
)

func (d *Decoder) decode(key string, raw any, into reflect.Value, t tags) {
	switch into.Kind() {
	case reflect.Pointer:
		into.Set(reflect.New(into.Type().Elem()))
		d.decode(key, raw, into.Elem(), t)
	case reflect.Struct, reflect.Map:
		if entries, ok := raw.(table); !ok {
			d.Addf(key, "must be a table, as in [%s] or { key = value }", key)
		} else if holder, ok := reflect.TypeAssert[Kinded](into.Addr()); ok {
			d.kinded(key, entries, into, holder)
		} else if into.Kind() == reflect.Struct {
			d.structs(key, entries, into)
		} else {
			d.entries(key, entries, into, t)
		}
	case reflect.Slice:
		list := reflect.ValueOf(raw)
		if list.Kind() != reflect.Slice {
			d.Addf(key, "must be a list; put it in square brackets, or write [[%s]] above each table", key)
			return
		}
		into.Set(reflect.MakeSlice(into.Type(), list.Len(), list.Len()))
		for i := range list.Len() {
			d.decode(Item(key, i), list.Index(i).Interface(), into.Index(i), t)
		}
	default:
		d.scalar(key, raw, into, t)
	}
}

func (d *Decoder) entries(key string, entries table, into reflect.Value, t tags) {
	into.Set(reflect.MakeMap(into.Type()))
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		value := reflect.New(into.Type().Elem()).Elem()
		d.decode(Child(key, name), entries[name], value, t)
		into.SetMapIndex(reflect.ValueOf(name), value)
	}
}

// structs fills one or more structs from a table, whose every key must belong to one.
func (d *Decoder) structs(key string, entries table, targets ...reflect.Value) {
	var known []string
	for _, target := range targets {
		known = append(known, d.fields(key, entries, target)...)
	}
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		if !slices.Contains(known, name) {
			d.Report(Child(key, name), "unknown key; "+Suggest(name, known))
		}
	}
}

func (d *Decoder) fields(parent string, entries table, target reflect.Value) (known []string) {
	for _, field := range reflect.VisibleFields(target.Type()) {
		t := tags(field.Tag)
		name := t.get("toml")
		if name == "" || name == "-" {
			continue
		}
		known = append(known, name)
		key, into := Child(parent, name), target.FieldByIndex(field.Index)
		switch raw, present := entries[name]; {
		case present:
			d.decode(key, raw, into, t)
		case t.get("default") != "":
			d.decode(key, t.get("default"), into, t)
		case into.Kind() == reflect.Struct:
			d.structs(key, nil, into)
		}
		if t.is("required") && into.Len() == 0 {
			d.Addf(key, "missing or empty; give it a value")
		}
	}
	return known
}

// kinded fills a table's own keys, and the settings of its kind.
func (d *Decoder) kinded(key string, entries table, common reflect.Value, holder Kinded) {
	d.fields(key, entries, common)
	empty, ok := d.kinds[holder.KindName()]
	if !ok {
		d.Addf(Child(key, "kind"), "no such kind of step as %q; %s", holder.KindName(), Suggest(holder.KindName(), slices.Sorted(maps.Keys(d.kinds))))
		return
	}
	settings := empty()
	holder.Take(settings)
	d.structs(key, entries, common, settings.Elem())
}

// scalar takes a value of the field's own type, or a string that expands to one.
func (d *Decoder) scalar(key string, raw any, into reflect.Value, t tags) {
	text, isString := raw.(string)
	var err error
	switch kind := reflect.ValueOf(raw).Kind(); {
	case isString:
		text, err = d.expand(text)
	case into.Type() == durationType && (kind == reflect.Int64 || kind == reflect.Float64):
		err = fmt.Errorf(`a duration needs a unit and quotes; write "%vs"`, raw)
	case into.Kind() == reflect.String:
		err = errors.New("must be a string; put it in quotes")
	default:
		text = fmt.Sprint(raw)
	}
	if errors.Is(err, errInVault) {
		d.Unsound, d.InVault = append(d.Unsound, key), append(d.InVault, key)
		return
	}
	if err == nil {
		d.guard(key, text, t.is("secret"))
		err = d.assign(text, into, t)
	}
	if err != nil {
		d.Addf(key, "%s", strings.ReplaceAll(err.Error(), "\n", "; "))
	} else if !t.is("secret") && !t.is("path") && !t.is("url") && !t.is("local") {
		if filepath.IsAbs(text) {
			text = filepath.Base(text)
		}
		d.Plain[key] = text
	}
}

func (d *Decoder) assign(text string, into reflect.Value, t tags) error {
	var number int64
	var err error
	switch {
	case into.Kind() == reflect.String:
		if t.is("path") {
			text = d.path(text)
		}
		if err = checkString(text, t); err == nil {
			into.SetString(text)
		}
		return err
	case into.Kind() == reflect.Bool:
		if into.SetBool(text == "true"); text != "true" && text != "false" {
			return errors.New("must be true or false")
		}
		return nil
	case into.Type() == durationType:
		length, err := duration.Parse(text)
		if err != nil {
			return err
		}
		number = int64(length)
	default:
		bits := 32 // An int is a count, and must fit wherever it is sent.
		if into.Kind() == reflect.Int64 {
			bits = 64
		}
		if number, err = strconv.ParseInt(text, 10, bits); err != nil {
			return fmt.Errorf("%q is not a whole number of a sensible size; write it like 3", text)
		}
	}
	if number <= 0 && t.is("positive") {
		return errors.New("must be more than zero")
	}
	if number < 0 {
		return errors.New("must be zero or more")
	}
	into.SetInt(number)
	return nil
}

func checkString(text string, t tags) error {
	choices := strings.Split(t.get("oneof"), ",")
	u, err := url.Parse(text)
	switch {
	case t.get("oneof") != "" && !slices.Contains(choices, text):
		return fmt.Errorf("cannot be %q; %s", text, Suggest(text, choices))
	case text == "":
		return nil
	case (t.is("word") || t.is("url")) && strings.ContainsFunc(text, func(r rune) bool { return unicode.IsSpace(r) || !unicode.IsPrint(r) }):
		return errors.New("holds white space or an invisible character; copy the value again")
	case t.is("url") && (err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Hostname() == ""):
		return errors.New(`not an http or https URL; write it like "https://host.example.com/path"`)
	case t.is("name") && !PlainName.MatchString(text):
		return fmt.Errorf(`%q is not a plain name; use up to 63 letters, digits, "-" and "_"`, text)
	}
	return nil
}
