package terminal

import (
	"encoding/json"
	"errors"
	"log/slog"
	"net/url"
	"strings"
	"testing"
	"time"

	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/scrub"
	"failover-monitor/internal/tomlfile"
)

func TestNeitherFormatShowsASecret(t *testing.T) {
	const secret = `hunter2"<\>`
	scrubber := &scrub.Scrubber{}
	scrubber.Add(secret)
	for _, format := range []LogFormat{"text", "json"} {
		var out strings.Builder
		format.Logger(&out, slog.LevelInfo, scrubber).With("with", secret).Info("a "+secret+"\nforged", "error", errors.New(secret), "list", []string{secret},
			"struct", struct{ Token string }{secret}, "url", &url.URL{User: url.UserPassword("me", secret)}, slog.Group("group", "in", secret), "took", time.Second, "count", 3)
		expect.Lacks(t, out.String(), "hunter2")
		expect.Equal(t, strings.Count(out.String(), "[secret]"), 7)
		expect.Equal(t, strings.Count(out.String(), "\n"), 1)
		if format == "json" {
			expect.Equal(t, json.Valid([]byte(out.String())), true)
			expect.Has(t, out.String(), `"time":"`, `"level":"INFO"`, `"took":"1s"`, `"count":3`)
		}
	}
}

func TestASlipInTheVariableStopsNoDaemon(t *testing.T) {
	t.Setenv(logVariable, "jsno")
	var out strings.Builder
	source := tomlfile.Source{Path: t.TempDir() + "/guard.toml", Scrubber: &scrub.Scrubber{}}
	expect.OK(t, new(LogFormat).Settle(&out, source))
	expect.Has(t, out.String(), "level=WARN", "must be text or json")
	expect.Has(t, new(LogFormat("jsno")).Settle(&out, source), "use text or json")
}
