package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/patroni"
	"failover-monitor/actions/postgres"
	"failover-monitor/internal/lab/expect"
)

// surveyed plans a step as check does, and returns the plan and its findings' causes, each marked if it is a warning.
func (r *rig) surveyed(settings actions.Settings) (plan actions.Plan, causes []string) {
	r.t.Helper()
	step, problems := settings.Build([]actions.Site{
		{Name: "east", Postgres: r.east.Postgres.URL("failover", r.east.Postgres.Address())},
		{Name: "west", Postgres: r.west.Postgres.URL("failover", r.west.Postgres.Address())},
	})
	expect.Equal(r.t, problems, nil)
	plan, err := step.Plan(r.ctx, actions.Move{From: "east", To: "west", Survey: true})
	r.ok(err)
	for _, f := range plan.Findings {
		causes = append(causes, f.Cause+map[bool]string{true: "?"}[f.Warning])
	}
	return plan, causes
}

// member answers as one Patroni does. One with a status other than 200 refuses changes, as its allowlist would.
func (r *rig) member(config, cluster string, status int) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		switch request.Method + " " + request.URL.Path {
		case "GET /config":
			if status != http.StatusOK { // So that the healthy member is the first to answer.
				w.WriteHeader(http.StatusBadGateway)
			}
			fmt.Fprint(w, config)
		case "GET /cluster":
			fmt.Fprint(w, `{"members": [{"name": "walreceiver", "role": "standby_leader", "state": "running"}]}`)
		case "GET /patroni":
			if cluster == "" { // As behind a proxy that passes only the other paths.
				w.WriteHeader(http.StatusNotFound)
			}
			fmt.Fprintf(w, `{"database_system_identifier": %q}`, cluster)
		default:
			w.WriteHeader(status)
		}
	}))
	r.t.Cleanup(server.Close)
	return server.URL
}

func TestCheckFindsWhatWouldFailAPromotion(t *testing.T) {
	r := newRig(t)
	plan, causes := r.surveyed(new(postgres.Settings))
	expect.Equal(t, causes, nil)
	expect.Has(t, plan.Unproven, "applications can log in at west", "west is promoted in time")

	const standby = `{"standby_cluster": {"host": "east"}`
	cluster := r.show(r.east, "SELECT system_identifier FROM pg_control_system()")
	east, west := r.member("{}", cluster, 200), r.member(standby+"}", cluster, 200)
	for want, urls := range map[string]map[string][]string{
		"[]":                {"east": {east}, "west": {west}},
		"[standby/east]":    {"east": {west}, "west": {west}},
		"[stranger/west/1]": {"east": {east}, "west": {r.member(standby+"}", "42", 200)}},
		"[member/west/2]":   {"east": {east}, "west": {west, r.member(standby+"}", cluster, 403)}},
		"[member/east/2?]":  {"east": {east, "http://127.0.0.1:1"}, "west": {west}},
		"[strict/west]":     {"east": {east}, "west": {r.member(standby+`, "synchronous_mode": "quorum", "synchronous_mode_strict": true}`, cluster, 200)}},
	} {
		plan, causes := r.surveyed(&patroni.Settings{URLs: urls})
		expect.Equal(t, fmt.Sprint(causes), want)
		expect.Has(t, plan.Unproven, "pre_promote")
	}
	plan, causes = r.surveyed(&patroni.Settings{URLs: map[string][]string{"east": {east}, "west": {r.member(standby+"}", "", 200)}}})
	expect.Equal(t, causes, nil)
	expect.Has(t, plan.Unproven, "that URL 1 of Patroni at west belongs to this database")

	r.sql(r.east, "REVOKE EXECUTE ON FUNCTION pg_terminate_backend FROM PUBLIC",
		`DO $$ BEGIN EXECUTE (SELECT 'REVOKE EXECUTE ON FUNCTION ' || string_agg(oid::regprocedure::text, ', ') || ' FROM PUBLIC'
FROM pg_proc WHERE proname = 'pg_logical_emit_message'); END $$`,
		"ALTER ROLE failover VALID UNTIL '"+time.Now().Add(72*time.Hour).Format(time.DateOnly)+"' CONNECTION LIMIT 2")
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, "SELECT rolconnlimit = 2 FROM pg_roles WHERE rolname = 'failover'"))
	r.restart(r.west, "-c recovery_target_name=never -c recovery_min_apply_delay=1h -c restore_command=false")
	r.ok(r.east.Postgres.Crash(r.ctx))
	plan, causes = r.surveyed(new(postgres.Settings))
	expect.Equal(t, len(causes), 6)
	expect.Has(t, causes, "barred/pg_logical_emit_message(boolean,text,text", "barred/pg_terminate_backend(integer,bigint) ",
		"connection-limit?", "password-expiry?", "recovery-target/west ", "apply-delay/west?")
	expect.Has(t, plan.Unproven, "waits for restore_command", "that east could be fenced")

	// The server does as the finding says.
	if r.session(r.west).Promote(r.ctx) == nil {
		t.Fatal("a standby with a recovery target was promoted")
	}
	r.ok(r.west.Postgres.Shell(r.ctx, `grep "recovery ended before configured recovery target" server.log`))
}
