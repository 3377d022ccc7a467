package wayback_test

import (
	"strings"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/monitor/estate"
	"failover-monitor/internal/monitor/wayback"
)

type plain struct {
	actions.Step
	role actions.Role
}

func (p plain) Traits() actions.Traits { return actions.Traits{Role: p.role} }

type workloads struct{ plain }

func (w workloads) Restore() actions.Step { return w }

type database struct{ workloads }

func (d database) Rejoin() actions.Step { return d }

var kinds = map[string]actions.Step{
	"notify": plain{role: actions.Report}, "status": plain{role: actions.Report}, "dns": plain{role: actions.Route}, "job": plain{role: actions.Prepare},
	"script": plain{role: actions.Promote}, "pods": workloads{plain{role: actions.Prepare}}, "db": database{workloads{plain{role: actions.Promote}}},
}

func TestWhatIsPutAroundThePlan(t *testing.T) {
	back, home := &actions.Errand{Back: true}, &actions.Errand{Back: true, Home: time.Now()}
	for _, c := range []struct {
		plan   string
		errand *actions.Errand
		want   string
	}{
		{"notify db dns pods status", nil, "notify db dns pods status"},
		{"notify db dns pods status", back, "notify rejoin/b prepare/pods db dns pods prove/b rejoin/a restore/db restore/pods status"},
		{"notify db dns pods status", home, "notify prove/b rejoin/a restore/db restore/pods status"},
		{"notify db dns pods status", &actions.Errand{}, "notify db dns pods prove/b rejoin/a status"},
		// Workloads that come first anyway, or that may need the user's own step, are not started early.
		{"pods db", back, "rejoin/b pods db prove/b rejoin/a restore/db restore/pods"},
		{"db job pods", back, "rejoin/b db job pods prove/b rejoin/a restore/db restore/pods"},
		{"script pods", back, "script pods prove/b restore/pods"},
		{"status", back, "prove/b status"},
	} {
		e := new(estate.Estate)
		for name := range strings.FieldsSeq(c.plan) {
			e.Plan = append(e.Plan, actions.Stage{Name: name, Step: kinds[name]})
		}
		var names []string
		for _, stage := range wayback.Plan(e, actions.Run{From: "a", To: "b", Errand: c.errand}) {
			names = append(names, stage.Name)
		}
		expect.Equal(t, strings.Join(names, " "), c.want)
	}
}
