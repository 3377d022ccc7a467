package seat

import (
	"testing"
	"testing/synctest"
	"time"

	"failover-monitor/internal/cluster"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/monitor/estate"
	"failover-monitor/internal/monitor/observe"
)

// viewOf is ams, which is us, and two others with fresh votes.
func viewOf(fra, par cluster.Vote) cluster.View {
	voter := func(name string, vote cluster.Vote) cluster.Member {
		return cluster.Member{Name: name, Self: name == "ams", Voter: true, Present: true, Fresh: true, Vote: vote}
	}
	return cluster.View{Needed: 2, Members: []cluster.Member{voter("ams", cluster.Vote{Reason: "healthy"}), voter("fra", fra), voter("par", par)}}
}

var (
	up    = cluster.Vote{Site: "east", Reason: "healthy"}
	down  = cluster.Vote{Site: "east", Down: true}
	ready = cluster.Vote{Site: "east", Down: true, Ready: true}
)

func judged(findsDown bool, view cluster.View) observe.Judged {
	j := observe.Judged{Round: decide.Round{Active: decide.Site{Name: "east"}}}
	if findsDown {
		j.Own.Evidence = "east has failed."
	}
	j.Ballot = new(tally(view, j))
	return j
}

func TestOnlyFreshVotesAboutTheActiveSiteAgree(t *testing.T) {
	view := viewOf(down, cluster.Vote{Site: "west", Down: true})
	expect.Equal(t, judged(true, view).Ballot.Agree, []string{"ams", "fra"})
	view.Members[1].Fresh = false
	expect.Has(t, *judged(true, view).Ballot, "Agree:[ams]", "fra has no fresh vote")
}

func TestTheLeadGoesToOneThatCanAct(t *testing.T) {
	heir := func(findsDown, canPage bool, view cluster.View) string {
		to, _ := successor(view, &estate.Estate{}, judged(findsDown, view), canPage)
		return to
	}
	expect.Equal(t, heir(false, true, viewOf(down, up)), "")
	expect.Equal(t, heir(false, true, viewOf(down, ready)), "par")
	expect.Equal(t, heir(true, true, viewOf(down, ready)), "")
	expect.Equal(t, heir(false, false, viewOf(up, up)), "fra")
}

func TestAVoterIsPagedOnlyOnceItsTroubleHasLasted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		view, own := viewOf(up, up), decide.Verdict{Reason: decide.Healthy}
		view.Members[2].Present = false
		voters := ailments(nil).after(view, own)
		expect.Equal(t, voters.lasting(), map[string]string{"ams": "", "fra": ""})
		time.Sleep(patience)
		expect.Equal(t, voters.after(view, own).lasting()["par"], "par is absent")
	})
}
