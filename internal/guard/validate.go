package guard

import (
	"strings"

	"failover-monitor/internal/pgurl"
	"failover-monitor/internal/tomlfile"
)

// Validate finds what Load would, and the faults in source too. It returns the keys that it could not check.
func Validate(source tomlfile.Source) (unchecked []string, err error) {
	file, err := source.Open()
	if err != nil {
		return nil, err
	}
	c, d := decode(source, file)
	if c.Source != "" {
		if _, err := pgurl.Parse(c.Source); err != nil {
			d.Addf("source", "%s", err)
		}
	}
	return d.Absent, d.Err()
}

func decode(source tomlfile.Source, file *tomlfile.File) (*Config, *tomlfile.Decoder) {
	c := &Config{}
	d := tomlfile.Decode(file, c, nil)
	for _, key := range d.InVault {
		d.Report(key, "a guard must start when no Vault can be reached, so it takes no ${vault:...}; have an agent write the value to a file, and use ${file:PATH}")
	}
	if c.validate(d); c.Unit != "" && !strings.HasSuffix(c.Unit, ".service") {
		c.Unit += ".service"
	}
	c.Source = pgurl.Anchor(c.Source, d.Dir())
	for _, secret := range pgurl.Secrets(c.Source) {
		source.Scrubber.Add(secret)
	}
	return c, d
}
