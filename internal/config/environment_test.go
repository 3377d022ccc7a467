package config_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/testcert"
)

// unset removes variables until the test ends, and then whatever has been put in their place.
func unset(t *testing.T, names ...string) {
	for _, name := range append(names, "PG_PASSWORD", "CF_API_TOKEN") {
		t.Setenv(name, "")
		expect.OK(t, os.Unsetenv(name))
	}
}

func TestLibrariesSeeTheEnvFile(t *testing.T) {
	unset(t, "PGSSLMODE", "HTTPS_PROXY", "AWS_SECRET_ACCESS_KEY", "AWS_REGION", "PGAPPNAME")
	t.Setenv("AWS_PROFILE", "mine")
	s := source(t, base, baseEnv+"PGSSLMODE=nonsense\nHTTPS_PROXY=me:proxy-pass@127.0.0.1:1\nAWS_SECRET_ACCESS_KEY=/aws+key\nAWS_PROFILE=service\nAWS_REGION=eu # ours\n")
	environment := s.Adopt()
	_, err := s.Load(t.Context())
	expect.Has(t, err, "sslmode is invalid")
	expect.Equal(t, []string{os.Getenv("HTTPS_PROXY"), os.Getenv("AWS_PROFILE")}, []string{"me:proxy-pass@127.0.0.1:1", "mine"})
	expect.Equal(t, s.Scrubber.Clean("proxy-pass /aws+key service"), "[secret] [secret] service")
	expect.Equal(t, len(environment.Warnings), 2)
	expect.Has(t, environment.Warnings, "AWS_PROFILE in the environment hides", "the # after the value of AWS_REGION")
	expect.Equal(t, environment.Outdated(), nil)
}

func TestAMistypedLineForALibraryIsNotPassedOver(t *testing.T) {
	for line, want := range map[string]string{
		"PGSSLMODE: require":            "sets nothing",
		"\u00a0PGSSLMODE=require":       "sets nothing",
		"set PGSSLMODE=require":         "sets nothing",
		"$env:PGSSLMODE = 'require'":    "sets nothing",
		"PGSSLMODE=\u201crequire\u201d": "a curly quote",
		"PGSSLMODE=require\u00a0":       "invisible space",
	} {
		unset(t, "PGSSLMODE")
		s := source(t, base, baseEnv+"# PGUSER=me\n"+line)
		warnings := s.Adopt().Warnings
		expect.Equal(t, len(warnings), 1)
		expect.Has(t, warnings, "PGSSLMODE", want)
	}
}

func TestAReloadTakesNewReferencesAndNamesWhatNeedsARestart(t *testing.T) {
	unset(t, "AWS_REGION", "PGAPPNAME", "NO_PROXY")
	s := source(t, base, baseEnv+"AWS_REGION=eu\nPGAPPNAME=a\n")
	environment := s.Adopt()
	expect.OK(t, os.WriteFile(s.EnvPath(), []byte("PG_PASSWORD=hunter2\nCF_API_TOKEN=renewed\nAWS_REGION=us\nNO_PROXY=x\n"), 0o600))
	c := load(t, s)
	expect.Equal(t, dns(c).Token, "renewed")
	expect.Equal(t, c.Stale, nil)
	expect.Equal(t, environment.Outdated(), []string{"AWS_REGION", "NO_PROXY", "PGAPPNAME"})
}

func TestPostgresURLsInTheConfiguration(t *testing.T) {
	const west, relative = "db.west.test/postgres", "?sslmode=verify-full&sslrootcert=ca.pem"
	s := source(t, edit(t, west, west+relative+"&sslpassword=key+pass", "tcp://db.east.test:5432", "postgres://me:a#b?c@db.east.test/app"+relative), baseEnv)
	_, err := s.Load(t.Context())
	expect.Has(t, err, "2 problems", "cannot read sslrootcert", filepath.Join(filepath.Dir(s.Path), "ca.pem"))
	expect.OK(t, os.Rename(testcert.New(t, "ca", time.Now().Add(time.Hour)).CertFile, filepath.Join(filepath.Dir(s.Path), "ca.pem")))
	load(t, s)
	expect.Equal(t, s.Scrubber.Clean("a#b?c key+pass"), "[secret] [secret]")

	// What is dialled counts, not what the certificate is called.
	load(t, source(t, strings.NewReplacer(
		"db.east.test/postgres", "api.example.com/postgres?hostaddr=192.0.2.1", west, "api.example.com/postgres?hostaddr=192.0.2.2").Replace(base), baseEnv))
	_, err = source(t, edit(t, west, west+"?host=api.example.com"), baseEnv).Load(t.Context())
	expect.Has(t, err, "follows api.example.com")
}
