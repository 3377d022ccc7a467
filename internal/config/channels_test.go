package config_test

import (
	"testing"

	"failover-monitor/internal/config"
	"failover-monitor/internal/lab/expect"
)

func channelNames(c *config.Config) (names []string) {
	for _, channel := range c.Channels {
		names = append(names, channel.Name())
	}
	return names
}

const twoPeers = "[alertmanager]\nurls = [\"https://am-1.test\", \"https://me:s3cret@am-2.test:9093/am/\"]\n"

func TestChannelsNeedNoPagerDuty(t *testing.T) {
	c := load(t, source(t, base+twoPeers+`labels = { team = "db" }
[notify]
urls = ["smtp://me:${MAIL}@mail.test/?from=a@b.test&to=c@d.test", "${UNSET:-}", "telegram://${BOT}@telegram?chats=1,2"]`, baseEnv+"MAIL=a/b#c\nBOT=1:s3cret\n"))
	expect.Equal(t, channelNames(c), []string{"Alertmanager am-1.test", "Alertmanager am-2.test:9093/am", "mail", "Telegram", "Telegram-2"})
	expect.Equal(t, c.Digest(), load(t, source(t, base+"[failback]\nlinger = \"0s\"", baseEnv)).Digest())
}

func TestBadChannels(t *testing.T) {
	for table, want := range map[string]string{
		"[alertmanager]":                                          "alertmanager.urls: missing",
		"[alertmanager]\nurls = [\"am:9093\"]":                    "not an http or https URL",
		"[alertmanager]\nurls = [\"\"]":                           "is empty",
		"[alertmanager]\nurls = [\"http://a\", \"http://a/\"]":    "listed twice",
		twoPeers + `labels = { severity = "x" }`:                  "sets this label itself",
		twoPeers + `labels = { "a-b" = "x" }`:                     "rename it",
		twoPeers + `headers = { "a b" = "s3cret" }`:               "does not allow",
		twoPeers + `expire = "2m"`:                                "at least 3m0s",
		twoPeers + `password = "s3cret"`:                          "go together",
		twoPeers + "username = 'a'\npassword = 'b'\ntoken = 'c'":  "remove one or the other",
		twoPeers + `ca_file = "absent.pem"`:                       "cannot read ca_file",
		"[notify]\nurls = []":                                     "notify.urls: missing",
		"[notify]\nurls = 'ntfy://h/s3cret'":                      "must be a list",
		"[notify]\nurls = ['nfty://h/s3cret']":                    "not the URL of a known service",
		"[notify]\nurls = ['ntfy://h/s3cret', 'ntfy://h/s3cret']": "listed twice",
	} {
		_, err := source(t, base+table, baseEnv).Load(t.Context())
		expect.Has(t, err, "has a problem", want)
		expect.Lacks(t, err, "s3cret")
	}
}

func TestSoundChannelsOutliveAFaultElsewhere(t *testing.T) {
	const notify = "\n[notify]\nurls = ['bad', 'ntfy://ntfy.test/topic']"
	c, _ := source(t, base+twoPeers+notify, baseEnv).Load(t.Context())
	expect.Equal(t, channelNames(c), []string{"Alertmanager am-1.test", "Alertmanager am-2.test:9093/am", "ntfy"})
	c, _ = source(t, base+twoPeers+`labels = { team = "${UNSET}" }`+notify, baseEnv).Load(t.Context())
	expect.Equal(t, channelNames(c), []string{"ntfy"})
}
