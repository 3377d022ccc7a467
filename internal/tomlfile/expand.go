package tomlfile

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"failover-monitor/internal/envfile"
	"failover-monitor/internal/pgurl"
	"failover-monitor/internal/scrub"
)

var (
	// reference matches the escape "$${", or a reference, closed or not.
	reference    = regexp.MustCompile(`\$\$\{|\$\{[^}]*\}?`)
	variableName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)
	unbraced     = regexp.MustCompile(`^\$[A-Z][A-Z0-9_]*$`)
	vaultPath    = regexp.MustCompile(`^([^/#]+)/([^#]+)#(.+)$`)
	// passwordStart matches a URL up to somewhere in its password.
	passwordStart = regexp.MustCompile(`^[a-z]+://[^/@:]*:[^/@]*$`)
	secretName    = regexp.MustCompile(`(?i)passw|secret|token|key$|webhook|authorization|cookie`)

	errInVault = errors.New("the value is in Vault")
)

// expander replaces the references in strings, after parsing, so that no value can change the file's structure.
type expander struct {
	dir      string
	getenv   func(string) (string, bool)
	envPath  string
	env      map[string]envfile.Value
	envErr   error // why the env file was not read
	scrubber *scrub.Scrubber
	// vault is nil in the first pass, which finds out where Vault is.
	vault          func(mount, path, key string) (string, error)
	stale          []string
	withoutSecrets bool
}

func (x *expander) expand(text string) (string, error) {
	if unbraced.MatchString(text) {
		return "", fmt.Errorf("a variable needs braces; write it as ${%s}", text[1:])
	}
	var out strings.Builder
	var errs, excused []error
	done := 0
	for _, at := range reference.FindAllStringIndex(text, -1) {
		out.WriteString(text[done:at[0]])
		done = at[1]
		value, err := x.resolve(text[at[0]:at[1]])
		password := passwordStart.MatchString(out.String()) && strings.Contains(text[done:], "@")
		if password {
			value = scrub.Escape(value)
		}
		out.WriteString(value)
		switch absent := x.withoutSecrets && err != nil && absence.MatchString(err.Error()); {
		case absent && password: // The rest of the URL can be checked.
		case absent, errors.Is(err, errInVault):
			excused = append(excused, err)
		default:
			errs = append(errs, err)
		}
	}
	// What is excused must not hide a mistake beside it.
	return out.String() + text[done:], cmp.Or(errors.Join(errs...), errors.Join(excused...))
}

func (x *expander) resolve(ref string) (string, error) {
	if ref == "$${" {
		return "${", nil
	}
	inner, closed := strings.CutSuffix(ref[2:], "}")
	if !closed || strings.Contains(inner, "${") {
		return "", errors.New("a ${ is not closed, or holds another; close it, or write $${ for the characters themselves")
	}
	if name, fallback, optional := strings.Cut(inner, ":-"); variableName.MatchString(name) {
		return x.variable(name, fallback, optional)
	}
	var secret string
	var err error
	switch source, where, _ := strings.Cut(inner, ":"); source {
	case "file":
		secret, err = x.file(where)
	case "vault":
		secret, err = x.fromVault(where)
	default:
		err = errors.New("a reference is ${VAR}, ${VAR:-default}, ${file:PATH} or ${vault:MOUNT/PATH#KEY}")
	}
	x.scrubber.Add(secret)
	return secret, err
}

func (x *expander) variable(name, fallback string, optional bool) (string, error) {
	inFile, filed := x.env[name]
	value, set := x.getenv(name)
	if !set {
		value = inFile.Text
	} else if filed && value != inFile.Text && !slices.Contains(x.stale, name) {
		x.stale = append(x.stale, name)
	}
	if secretName.MatchString(name) {
		x.scrubber.Add(value)
	}
	switch {
	case inFile.Comment && value == inFile.Text:
		return "", fmt.Errorf("on line %d of %s, the # after the value of %s becomes part of it; move the comment to its own line, or quote the value",
			inFile.Line, x.envPath, name)
	case value != "":
		return value, nil
	case optional:
		return fallback, nil
	case set || filed:
		return "", fmt.Errorf("the variable %s is empty; give it a value in %s", name, x.envPath)
	case errors.Is(x.envErr, fs.ErrPermission):
		return "", fmt.Errorf("the variable %s is not set, and you may not read %s; run as the service's user or with sudo", name, x.envPath)
	}
	return "", fmt.Errorf("the variable %s is not set; add %s=... to %s", name, name, x.envPath)
}

func (x *expander) path(path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(x.dir, path)
}

func (x *expander) file(path string) (string, error) {
	text, err := readText(x.path(path))
	if err != nil {
		return "", fmt.Errorf("cannot read ${file:%s}: %w; the service's user must be able to read it", path, err)
	}
	if text = strings.TrimRight(text, "\n"); text == "" {
		return "", fmt.Errorf("the file %s is empty; put the value in it", x.path(path))
	}
	return text, nil
}

func (x *expander) fromVault(where string) (string, error) {
	parts := vaultPath.FindStringSubmatch(where)
	if parts == nil {
		return "", errors.New("write a Vault reference like ${vault:secret/failover#cloudflare_token}")
	}
	if x.vault == nil {
		return "", errInVault
	}
	return x.vault(parts[1], parts[2], parts[3])
}

// guard registers the secrets in a key's value with the scrubber.
func (x *expander) guard(key, value string, secret bool) {
	_, header, isHeader := strings.Cut(key, ".headers.")
	if !isHeader {
		_, header, isHeader = strings.Cut(key, ".env.")
	}
	if secret || (isHeader && secretName.MatchString(header)) {
		x.scrubber.Add(value)
	}
	for _, password := range pgurl.Secrets(value) {
		x.scrubber.Add(password)
	}
	u, err := url.Parse(value)
	if err != nil || u.Host == "" {
		return
	}
	password, _ := u.User.Password()
	x.scrubber.Add(password)
	x.scrubber.Add(u.Query().Get("password"))
	// A service may quote the path of a secret URL in its errors.
	if secret && len(u.Path) > 16 {
		x.scrubber.Add(u.Path[1:])
	}
}
