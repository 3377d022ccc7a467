package duration

import (
	"testing"
	"time"

	"failover-monitor/internal/lab/expect"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "0d": 0, "500ms": 500 * time.Millisecond, "1h30m": 90 * time.Minute, "1d": 24 * time.Hour, "1d12h": 36 * time.Hour, "1.5d": 36 * time.Hour,
		"+2d1s": 48*time.Hour + time.Second, "-1d12h": -36 * time.Hour, "106751d": 106751 * 24 * time.Hour,
	} {
		got, err := Parse(text)
		expect.OK(t, err)
		expect.Equal(t, got, want)
	}
	// The last three would wrap around.
	for _, text := range []string{"", "1", "d", ".d", "1d12", "1d0", "1d-1h", "1d1d", "12h1d", "1 d", "1day", "1w", "106752d", "106751d24h", "213504d"} {
		_, err := Parse(text)
		expect.Has(t, err, "is not a duration", "1d12h")
	}
}
