package pg

import (
	"testing"

	"failover-monitor/internal/fencemark"
	"failover-monitor/internal/lab/expect"
)

func TestWhichReplicasSatisfySynchronousStandbyNames(t *testing.T) {
	for setting, want := range map[string]bool{
		"": true, "*": true, "WEST": true, "north, west": true, "north": false, "2 (west, north)": false, "ANY 2 (*)": true,
		`FIRST 2 ("a, ""b""", west)`: true, "any 3(*)": false, `"*"`: true, "first": false,
	} {
		expect.Equal(t, []any{setting, satisfied(setting, []string{"west", `a, "b"`})}, []any{setting, want})
	}
}

func TestARecordReadsBackAsItWasWritten(t *testing.T) {
	for _, r := range []fencemark.Record{{}, {Own: new("")}, {Own: new(`ANY 1 ("it's")`), ReadOnly: "off"}, {ReadOnly: "unset"}} {
		again, err := fencemark.Parse(r.String())
		expect.OK(t, err)
		expect.Equal(t, again, r)
	}
	_, err := fencemark.Parse("v2_was_edited")
	expect.Has(t, err, "lift it by hand")
}

func TestAListOfLibrariesIsRestoredAsAList(t *testing.T) {
	expect.Equal(t, restore(preload, new(`auto_explain, "my-lib"`)), "ALTER SYSTEM SET local_preload_libraries = 'auto_explain', 'my-lib'")
	// PostgreSQL would store an empty literal as a library with no name, and refuse every login.
	expect.Equal(t, restore(preload, new("")), "ALTER SYSTEM RESET local_preload_libraries")
}

func TestASuperusersSessionLeaksOnlyIfItsOwnCommitsDoNotWait(t *testing.T) {
	granted := setting{Source: "default", Granted: true}
	s := State{
		settings:  map[string]setting{syncNames: granted, readOnly: granted, preload: granted, syncCommit: {Value: "off", Source: "configuration file"}},
		unendable: []client{{PID: 7, Role: "postgres", Database: "shop", Age: 60}},
	}
	expect.Has(t, s.leak(s.fixed, settledAge), "the superuser postgres (pid 7)", "synchronous_commit = off")
	expect.Equal(t, s.leak(s.fixed, 61), "")
	s.overrides = []override{{Database: "shop", Name: syncCommit, Value: "local"}, {Role: "postgres", Name: syncCommit, Value: "on"}}
	expect.Equal(t, s.leak(s.fixed, settledAge), "")
}
