package config_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"failover-monitor/actions"
	"failover-monitor/actions/cloudflare"
	"failover-monitor/actions/notify"
	"failover-monitor/actions/postgres"
	"failover-monitor/actions/vault"
	"failover-monitor/internal/config"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
	"failover-monitor/internal/scrub"
	"failover-monitor/internal/tomlfile"
)

const base = `primary = "east"
standby = "west"

[sites.east]
addresses = ["192.0.2.10"]
postgres = "postgres://failover:${PG_PASSWORD}@db.east.test/postgres"
probes = [
  # a comment with a " and a ]
  { name = "api", url = "https://api.example.com/health", connect = "192.0.2.10", trigger = true },
  { name = "db", url = "tcp://db.east.test:5432" },
]

[sites.west]
addresses = ["198.51.100.10"]
postgres = "postgres://failover:${PG_PASSWORD}@db.west.test/postgres"

[[sites.west.probes]]
name = "api"
url = "https://api.west.test/health"
trigger = true

[[steps]]
kind = "postgres"

[[steps]]
kind = "cloudflare"
token = "${CF_API_TOKEN}"
zone_id = "zone"
records = ["api.example.com"]

[[steps]]
kind = "notify"
`

const baseEnv = "PG_PASSWORD=hunter2\nCF_API_TOKEN=cf-token\n"

func source(t testing.TB, toml, env string) config.Source {
	dir := t.TempDir()
	expect.OK(t, os.WriteFile(filepath.Join(dir, "monitor.toml"), []byte(toml), 0o600))
	expect.OK(t, os.WriteFile(filepath.Join(dir, "monitor.env"), []byte(env), 0o600))
	return config.Source{
		Source: tomlfile.Source{
			Program: "monitor", Path: filepath.Join(dir, "monitor.toml"), Scrubber: &scrub.Scrubber{}, Getenv: func(string) (string, bool) { return "", false },
		},
		Kinds: config.Kinds{
			"postgres":   func() actions.Settings { return new(postgres.Settings) },
			"cloudflare": func() actions.Settings { return new(cloudflare.Settings) },
			"notify":     func() actions.Settings { return new(notify.Settings) },
			"vault":      func() actions.Settings { return new(vault.Settings) },
		},
	}
}

func load(t *testing.T, s config.Source) *config.Config {
	t.Helper()
	c, err := s.Load(t.Context())
	expect.OK(t, err)
	return c
}

func edit(t *testing.T, edits ...string) string {
	text := base
	for pair := range slices.Chunk(edits, 2) {
		expect.Has(t, text, pair[0])
		text = strings.Replace(text, pair[0], pair[1], 1)
	}
	return text
}

func dns(c *config.Config) *cloudflare.Settings { return c.Steps[1].Settings.(*cloudflare.Settings) }

func TestDefaults(t *testing.T) {
	c := load(t, source(t, base, baseEnv))
	expect.Equal(t, c.Detect, config.Detect{Interval: 20 * time.Second, Timeout: 5 * time.Second, Recheck: 20 * time.Second, Failures: 3, Corroborate: 1})
	expect.Equal(t, c.Safety, config.Safety{MaxDataLoss: time.Minute})
	expect.Equal(t, c.State, config.State{Dir: "/var/lib/failover", Breaker: "/etc/failover/failover-triggered"})
	expect.Equal(t, []string{c.Name, c.Mode, c.API.Listen}, []string{"failover-monitor", "auto", "127.0.0.1:8405"})
	expect.Equal(t, []bool{c.Steps[0].Stage.Halt, c.Steps[1].Stage.Halt}, []bool{true, false})
	expect.Equal(t, dns(c).TTL, 60)
	expect.Equal(t, load(t, source(t, base+"[detect]\ninterval = \"1s\"", baseEnv)).Detect.Timeout, time.Second)
}

func TestEachProblemIsReportedOnceWithItsLineAndCure(t *testing.T) {
	const top, end = `standby = "west"`, `kind = "notify"`
	for _, c := range [][3]string{
		{top, top + "\nmdoe = 1", `:3: mdoe: unknown key; did you mean "mode"?`},
		{top, top + "\nmode = \"Auto\"", `:3: mode: cannot be "Auto"; did you mean "auto"?`},
		{top, `standby = "wets"`, `:2: standby: there is no [sites.wets]; did you mean "west"?`},
		{top, `standby = "east"`, `:2: standby: is the same site as primary`},
		{top, ``, `toml: standby: missing`},
		{top, top + "\ndetect = 3", `:3: detect: must be a table`},
		{top, top + "\ndetect.interval = 20", `:3: detect.interval: a duration needs a unit and quotes; write "20s"`},
		{top, top + "\ndetect.interval = \"soon\"", `:3: detect.interval: "soon" is not a duration`},
		{top, top + "\ndetect.timeout = \"1m\"", `:3: detect.timeout: is longer than the interval`},
		{top, top + "\ndetect.failures = 0", `:3: detect.failures: must be more than zero`},
		{top, top + "\ndetect.failures = 2.5", `:3: detect.failures: "2.5" is not a whole number`},
		{top, top + "\ndetect.corroborate = 2", `:3: detect.corroborate: the rule can never be met`},
		{top, top + "\ndetect.canaries = [\n\"https://api.example.com\"]", `:4: detect.canaries[1]: follows api.example.com`},
		{top, top + "\nsafety.fence_on_return = \"yes\"", `:3: safety.fence_on_return: must be true or false`},
		{top, top + "\nslack.webhook = \"hooks.test/x\"", `:3: slack.webhook: not an http or https URL`},
		{top, top + "\npagerduty.routing_key = \"short\"", `:3: pagerduty.routing_key: has 5 characters`},
		{top, top + "\napi.listen = \":8405\"", `:3: api.listen: is reachable from other machines without TLS`},
		{top, top + "\nguard.token = \"0123456789abcdef\"", `sites.east.guard: missing, although [guard] has a token`},
		{top, top + "\napi.token = \"guess\"", `:3: api.token: is shorter than 16`},
		{top, top + "\napi.public_url = \"https://me:word@m.test\"", `:3: api.public_url: goes into every page`},
		{top, top + "\napi.public_url = \"m.test\"", `:3: api.public_url: not an http or https URL`},
		{top, top + "\napi.public_url = \"https://m.test\"\napi.listen = \"\"", `:3: api.public_url: would lead nowhere`},
		{top, top + "\napi.cert_file = \"absent.pem\"", `:3: api.cert_file: cannot load it`},
		{top, "standby = \u201cwest\u201d", `curly quotes`},
		{top, top + "\n```", `a Markdown fence`},
		{`"192.0.2.10"]`, `"192.0.2.300"]`, `:5: sites.east.addresses[1]: "192.0.2.300" is neither an IP address nor a host name`},
		{`["192.0.2.10"]`, `"192.0.2.10"`, `:5: sites.east.addresses: must be a list`},
		{`"192.0.2.10"]`, `"192.0.2.10", "lb.test"]`, `:5: sites.east.addresses[2]: a host name becomes a CNAME`},
		{`"198.51.100.10"`, `"192.0.2.10"`, `:14: sites.west.addresses[1]: is also an address of east`},
		{`db.west.test`, `db.east.test`, `:15: sites.west.postgres: is the same server as that of east`},
		{`db.west.test`, `a.test,b.test`, `:15: sites.west.postgres: names several hosts`},
		{`db.west.test`, `api.example.com`, `:15: sites.west.postgres: follows api.example.com`},
		{` connect = "192.0.2.10",`, ``, `:9: sites.east.probes[1]: follows api.example.com, a name that the plan moves to the other site; pin it`},
		{`api.west.test`, `API.Example.com.`, `:17: sites.west.probes[1]: follows API.Example.com.`},
		{`["api.example.com"]`, `["*.west.test"]`, ``},
		{`, trigger = true`, ``, `:7: sites.east.probes: has 0 probes with trigger = true`},
		{`name = "db"`, `name = "api"`, `:10: sites.east.probes[2].name: another probe of east has this name`},
		{`url = "tcp://db.east.test:5432"`, `url = "https://api.example.com/health", connect = "192.0.2.10"`, `:10: sites.east.probes[2]: is the same as the probe api`},
		{`db.east.test:5432`, `db.east.test`, `:10: sites.east.probes[2]: needs a port`},
		{`${CF_API_TOKEN}`, `${CF_TOKEN}`, `:27: steps[2].token: the variable CF_TOKEN is not set; add CF_TOKEN=... to `},
		{`${CF_API_TOKEN}`, `$CF_API_TOKEN`, `:27: steps[2].token: a variable needs braces; write it as ${CF_API_TOKEN}`},
		{`${CF_API_TOKEN}`, `${CF_API_TOKEN`, `:27: steps[2].token: a ${ is not closed`},
		{`${CF_API_TOKEN}`, `${file:absent}`, `:27: steps[2].token: cannot read ${file:absent}`},
		{`${CF_API_TOKEN}`, `${vault:secret/x#y}`, `:27: steps[2].token: a ${vault:...} reference needs a Vault and an AppRole`},
		{`zone_id = "zone"`, `zone_id = 7`, `:28: steps[2].zone_id: must be a string`},
		{`zone_id = "zone"`, ``, `:25: steps[2].zone_id: missing`},
		{`zone_id = "zone"`, "zone_id = \"zone\"\nttl = 5", `:29: steps[2].ttl: Cloudflare takes`},
		{`["api.example.com"]`, `["api.example.com", "API.example.com."]`, `:29: steps[2].records: "api.example.com" is listed twice`},
		{`kind = "postgres"`, "kind = \"postgres\"\non_failure = \"continue\"", `:24: steps[1].on_failure: traffic must not go`},
		{end, `kind = "notfy"`, `:32: steps[3].kind: no such kind of step as "notfy"; did you mean "notify"?`},
		{end, `kind = "postgres"`, `:31: steps[3]: comes after cloudflare`},
		{end, end + "\nname = \"postgres\"", `:33: steps[3].name: another step is called "postgres"`},
		{end, end + "\ntoken = \"x\"", `:33: steps[3].token: unknown key; use one of: kind, name, timeout, on_failure`},
	} {
		t.Run(c[1], func(t *testing.T) {
			_, err := source(t, edit(t, c[0], c[1]), baseEnv).Load(t.Context())
			if c[2] == "" { // A wildcard covers the probe and the database.
				expect.Has(t, err, "2 problems", "follows api.west.test", "follows db.west.test")
				return
			}
			expect.Has(t, err, "has a problem", c[2])
		})
	}
}

func TestAllProblemsAreListedAtOnce(t *testing.T) {
	_, err := source(t, edit(t, `zone_id`, `zoneid`, `tcp://`, `udp://`)+"[detect]\ninterval = 5\n", "CF_API_TOKEN=\nPG_PASSWORD=hunter2 # mine").Load(t.Context())
	expect.Has(t, err, "7 problems", ":6: ", "move the comment", ":10: ", ":15: ", ":25: ", "CF_API_TOKEN is empty", ":28: ", ":34: ")
	expect.Lacks(t, err, "hunter2")
}

func TestSecretsStayOutOfProblems(t *testing.T) {
	for _, pair := range [][2]string{{`"${CF_API_TOKEN}"`, `opensesame`}, {`@db.west.test/postgres`, `@db.west.test/postgres?sslmode=nonsense`}} {
		_, err := source(t, edit(t, pair[0], pair[1]), baseEnv).Load(t.Context())
		expect.Has(t, err, "problem")
		expect.Lacks(t, err, "opensesame", "hunter2")
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	describe := func(s config.Source) string {
		c := load(t, s)
		text, err := json.Marshal([]any{c.Sites, dns(c)})
		expect.OK(t, err)
		return string(text)
	}
	encode := func(e encoding.Encoding) func(string) string {
		return func(text string) string { out, _ := e.NewEncoder().String(text); return out }
	}
	want := describe(source(t, base, baseEnv))
	for name, save := range map[string]func(string) string{
		"BOM":              func(text string) string { return "\ufeff" + text },
		"CRLF":             strings.NewReplacer("\n", "\r\n").Replace,
		"CR":               strings.NewReplacer("\n", "\r").Replace,
		"UTF-16LE":         encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":         encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16 unmarked":  encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-32":           encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"export":           strings.NewReplacer("PG_PASSWORD=hunter2", `export PG_PASSWORD="hunter2"`).Replace,
		"capitals and dot": strings.NewReplacer(`["api.example.com"]`, `["API.Example.COM."]`).Replace,
	} {
		t.Run(name, func(t *testing.T) { expect.Equal(t, describe(source(t, save(base), save(baseEnv))), want) })
	}
	for want, files := range map[string][2]string{
		"monitor.toml: line 1 is not UTF-8":            {"# caf\xe9\n" + base, baseEnv},
		"monitor.toml: the file is larger than 1 MiB":  {base + strings.Repeat("#", 1<<20), baseEnv},
		"monitor.env: the file is larger than 1 MiB":   {base, strings.Repeat("#", 1<<20+1)},
		"monitor.env: line 1: the value of A opens a ": {base, "A='\n"},
	} {
		_, err := source(t, files[0], files[1]).Load(t.Context())
		expect.Has(t, err, want)
	}
}

func TestExpansion(t *testing.T) {
	s := source(t, edit(t, `${CF_API_TOKEN}`, `${file:token}`, `"zone"`, `"${ZONE:-fallback}-$${x}-${BOTH}"`), "BOTH=file\nPG_PASSWORD='p@ss/w#rd %\"'")
	expect.OK(t, os.WriteFile(filepath.Join(filepath.Dir(s.Path), "token"), []byte("from-a-file\r\n"), 0o600))
	s.Getenv = func(name string) (string, bool) { return "real", name == "BOTH" }
	c := load(t, s)
	expect.Equal(t, []string{dns(c).Token, dns(c).ZoneID}, []string{"from-a-file", "fallback-${x}-real"})
	expect.Equal(t, c.Sites["east"].Postgres, "postgres://failover:p%40ss%2Fw%23rd%20%25%22@db.east.test/postgres")
	expect.Equal(t, c.Stale, []string{"BOTH"})
	expect.Equal(t, s.Scrubber.Clean(`from-a-file p@ss/w#rd %" `+c.Sites["east"].Postgres), "[secret] [secret] postgres://failover:[secret]@db.east.test/postgres")
}

func TestDigestsFollowMeaningNotSecrets(t *testing.T) {
	digests := func(toml, env string) [2]string {
		c := load(t, source(t, toml, env))
		return [2]string{c.Steps[1].Stage.Digest, c.Sites["east"].Probes[1].ID}
	}
	original := digests(base, baseEnv)
	expect.Equal(t, digests(edit(t, `zone_id`, "timeout = \"1m\"\nzone_id"), "PG_PASSWORD=new1\nCF_API_TOKEN=new2"), original)
	changed := digests(edit(t, "198.51.100.10", "198.51.100.11", ":5432", ":5433"), baseEnv)
	expect.Equal(t, changed[0] != original[0] && changed[1] != original[1], true)
}

func TestVaultSecrets(t *testing.T) {
	vaults, urls := map[string]*standin.Vault{}, map[string]string{}
	for _, site := range []string{"east", "west"} {
		vaults[site] = standin.NewVault("role", "secret-id")
		vaults[site].Put("failover", map[string]string{"cf": "from-" + site})
		server := httptest.NewServer(vaults[site])
		defer server.Close()
		urls[site] = server.URL
	}
	try := func(reference, secretID string) (*config.Config, error) {
		return source(t, edit(t, `${CF_API_TOKEN}`, reference,
			"[sites.east]", fmt.Sprintf("[sites.east]\nvault = %q", urls["east"]), "[sites.west]", fmt.Sprintf("[sites.west]\nvault = %q", urls["west"]),
			`kind = "notify"`, fmt.Sprintf("kind = \"vault\"\nrole_id = \"role\"\nsecret_id = %q", secretID)), baseEnv).Load(t.Context())
	}
	const good = "${vault:secret/failover#cf}"
	c, err := try(good, "secret-id")
	expect.OK(t, err)
	expect.Equal(t, dns(c).Token, "from-west")
	expect.Equal(t, vaults["west"].Tokens(), 0)

	_, err = try("${vault:secret/failover#nope}", "secret-id")
	expect.Has(t, err, "steps[2].token", `no text under the key "nope"`)
	_, err = try("${vault:secret/other#cf}", "secret-id")
	expect.Has(t, err, "steps[2].token", "permission denied")
	_, err = try(good, "wrong-id")
	failure, _ := errors.AsType[*config.VaultError](err)
	expect.Equal(t, failure.Rejected, true)

	vaults["west"].Seal(true)
	c, err = try(good, "secret-id")
	expect.OK(t, err)
	expect.Equal(t, dns(c).Token, "from-east")
	vaults["east"].Seal(true)
	_, err = try(good, "secret-id")
	failure, _ = errors.AsType[*config.VaultError](err)
	expect.Has(t, failure, "Vault is sealed")
	expect.Equal(t, failure.Rejected, false)
}

// FuzzLoad checks that any file gives a configuration that is built whole, or problems on lines that exist.
func FuzzLoad(f *testing.F) {
	f.Add(base)
	f.Add("a = \"\"\"x\n\"y\"\"\"\"\nb = [[1.5, 2], {c = 1979-05-27 07:32:00}]\n['d e'.f]\n[[steps]]\nkind = 'vault'\n[sites.x]")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "file") {
			return // It could name any file on this machine.
		}
		c, err := source(t, text, baseEnv).LoadOffline()
		if err == nil {
			expect.Equal(t, c.Sites[c.Primary].Probes[0].Probe != nil && c.Steps[0].Stage.Step != nil, true)
			return
		}
		for _, p := range err.(*tomlfile.Error).Problems { //nolint:errorlint // The test is of the type.
			expect.Equal(t, p.Text != "" && p.Line <= 1+strings.Count(text, "\n")+strings.Count(text, "\r"), true)
		}
	})
}

// An upgrade must not make probes strangers again, nor members of a cluster differ. These values are the first release's.
func TestStoredDigestsStayTheSame(t *testing.T) {
	c, err := source(t, base, baseEnv).Load(t.Context())
	expect.OK(t, err)
	expect.Equal(t, []string{c.Sites["east"].Probes[0].ID, c.Digest()}, []string{"123f55a81636", "fa161dc13d01"})
}

func TestGuardsGoTogether(t *testing.T) {
	const east, west, token = "[sites.east]", "[sites.west]", "[guard]\ntoken = \"0123456789abcdef\"\n"
	guard := func(site, url string) string { return fmt.Sprintf("%s\nguard = %q", site, url) }
	both := func(url string) string {
		return edit(t, east, guard(east, "https://db.east.test:8406"), west, guard(west, url))
	}
	expect.Equal(t, load(t, source(t, both("https://db.west.test:8406")+token, baseEnv)).Sites["west"].GuardClient != nil, true)
	for text, want := range map[string]string{
		both("https://db.west.test:8406"):            "guard.token: is missing",
		both("") + token:                             "give both sites one or neither",
		both("https://db.east.test:8406") + token:    "is also the guard of east",
		both("http://db.west.test:8406") + token:     "without TLS",
		both("https://api.example.com:8406") + token: "a name that the plan moves",
		strings.Replace(both("https://db.west.test:8406"), `kind = "postgres"`, `kind = "notify"`, 1) + token: `needs a step of kind = "postgres"`,
	} {
		_, err := source(t, text, baseEnv).Load(t.Context())
		expect.Has(t, err, want)
	}
}
