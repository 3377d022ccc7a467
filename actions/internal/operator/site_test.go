package operator

import (
	"encoding/json"
	"os"
	"testing"

	"failover-monitor/internal/lab/expect"
)

func TestTheFirstFormatOfTheMarksIsReadAndWritten(t *testing.T) {
	var c Cluster
	data, err := os.ReadFile("../../../testdata/operator/v1/annotations.json")
	expect.OK(t, err)
	expect.OK(t, json.Unmarshal(data, &c.Meta.Annotations))
	for _, key := range []string{fenceKey, suspendedKey} {
		expect.Equal(t, *c.mark(key).text(), c.Meta.Annotations[key])
	}
	expect.Equal(t, c.mark(fenceKey).Halt.Position, 50331744)
	expect.Equal(t, c.mark(fenceKey).Undo.String(), "spec.numberOfInstances -> 3")

	for _, unreadable := range []string{"", "yes", `{"version":2}`} {
		c.Meta.Annotations[fenceKey] = unreadable
		expect.Equal(t, c.mark(fenceKey), nil)
	}
}
