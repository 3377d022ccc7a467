package starter

import (
	"regexp"
	"strings"
	"testing"

	"failover-monitor/internal/lab/expect"
)

func TestEveryStartIsInObserveModeAndExplainsItsVariables(t *testing.T) {
	for _, e := range append(Examples(), Example{}) {
		files, err := From(e.Name)
		expect.OK(t, err)
		expect.Equal(t, len(regexp.MustCompile(`(?m)^mode *= "observe"$`).FindAll(files.Config, -1)), 1)
		expect.Lacks(t, e.Summary, "#", "\n")
		for _, paragraph := range strings.Split(strings.TrimSpace(string(files.Env)), "\n\n")[1:] {
			comment, variable, _ := strings.Cut(paragraph, "\n")
			expect.Has(t, comment, "# ")
			expect.Has(t, string(files.Config), "${"+strings.TrimSuffix(variable, "="))
		}
	}
}
