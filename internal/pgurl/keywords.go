package pgurl

import (
	"maps"
	"os"
)

// Keywords returns the parameters that lead libpq to the same server in the same way, with no service or variable to help it.
func (t *Target) Keywords() map[string]string {
	p := maps.Clone(t.params)
	if p["password"] == "" {
		p["password"] = os.Getenv("PGPASSWORD")
	}
	if p["passfile"] == "" {
		p["passfile"] = os.Getenv("PGPASSFILE")
	}
	p["user"] = t.config.User
	maps.DeleteFunc(p, func(key, value string) bool {
		return value == "" || key == "service" || key == "servicefile" || key == "target_session_attrs"
	})
	return p
}

// Written returns the parameters that are written in a URL, or nil for other text.
func Written(text string) map[string]string {
	p, _ := split(text)
	return p
}
