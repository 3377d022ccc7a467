// Package courier delivers text by mail, and to chat and push services. Each is named by a URL in
// the form that shoutrrr made common. No error of this package shows any part of one but its host.
package courier

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"failover-monitor/actions"
	"failover-monitor/internal/scrub"
)

// Level is how loudly a note arrives, where the service has a say in that.
type Level int

// The levels.
const (
	Quiet Level = iota
	Warning
	Critical
)

// Note is one thing to tell. News and Advice are whole without the Title, which not every service has.
type Note struct {
	Title, News, Advice string
	Level               Level
}

// text fits the note into limit bytes. What to do is kept before the end of the news.
func (n Note) text(limit int) string {
	advice := scrub.Cut(n.Advice, limit/2)
	return scrub.Cut(n.News, limit-len(advice)) + advice
}

// carrier speaks one service's protocol. Both methods return when ctx ends.
type carrier interface {
	send(ctx context.Context, note Note) error
	probe(ctx context.Context) (proven, unproven string, err error)
}

// Courier delivers to one destination.
type Courier struct {
	Service string
	// Address tells destinations apart. It has no password, but may have other secrets.
	Address string

	carrier carrier
	secrets *scrub.Scrubber
}

// Deliver makes one attempt. Its error is an *actions.Failure.
func (c *Courier) Deliver(ctx context.Context, note Note) error {
	return c.hide(c.carrier.send(ctx, note))
}

// Probe tries the destination as far as that can be done without a message, and words what it has shown and what not.
func (c *Courier) Probe(ctx context.Context) (proven, unproven string, err error) {
	proven, unproven, err = c.carrier.probe(ctx)
	return proven, unproven, c.hide(err)
}

// hide takes the URL's parts out of an error, which may quote the request. They are not given
// to the process's scrubber, because a topic such as "failover" would be cut out of every page.
func (c *Courier) hide(err error) error {
	if err == nil {
		return nil
	}
	var failure actions.Failure
	if known, ok := errors.AsType[*actions.Failure](err); ok {
		failure = *known
	}
	failure.Err = errors.New(c.secrets.Clean(err.Error()))
	return &failure
}

type service struct {
	name, form string
	// open returns a carrier for each destination, or none if the URL does not have the form.
	open func(*address) []carrier
}

var services = map[string]service{
	"discord":    {"Discord", "discord://TOKEN@WEBHOOK_ID", discord},
	"generic":    {"webhook", "generic://HOST/PATH?template=json", generic},
	"googlechat": {"GoogleChat", "googlechat://chat.googleapis.com/v1/spaces/SPACE/messages?key=KEY&token=TOKEN", googleChat},
	"gotify":     {"Gotify", "gotify://HOST/TOKEN", gotify},
	"ntfy":       {"ntfy", "ntfy://USER:PASSWORD@HOST/TOPIC", ntfy},
	"pushover":   {"Pushover", "pushover://:API_TOKEN@USER_KEY", pushover},
	"smtp":       {"mail", "smtp://USER:PASSWORD@HOST:587/?from=ADDRESS&to=ADDRESS,ADDRESS", openMail},
	"teams":      {"Teams", "teams://?host=WORKFLOW_URL", teams},
	"telegram":   {"Telegram", "telegram://BOT_TOKEN@telegram?chats=CHAT,CHAT", telegram},
}

// Parse returns a courier for each destination in a URL. It makes no connection.
func Parse(text string) ([]*Courier, error) {
	scheme, _, _ := strings.Cut(strings.ToLower(text), "://")
	if scheme == "generic+http" || scheme == "generic+https" {
		scheme = "generic"
	}
	s, ok := services[scheme]
	if !ok {
		return nil, fmt.Errorf("is not the URL of a known service; begin it with one of %s://", strings.Join(slices.Sorted(maps.Keys(services)), "://, "))
	}
	a, err := parseAddress(text)
	if err != nil {
		return nil, fmt.Errorf("cannot be read as a URL; write it like %s, and percent-encode any of / ? # %% ; inside a part", s.form)
	}
	carriers := s.open(a)
	switch {
	case a.problem != "":
		return nil, errors.New(a.problem)
	case len(carriers) == 0:
		return nil, fmt.Errorf("lacks a part, or has one too many; write it like %s", s.form)
	case len(a.query) > 0:
		return nil, fmt.Errorf("has a parameter that %s:// does not take; it takes %s", scheme, strings.Join(a.known, ", "))
	}
	place := url.URL{Scheme: a.Scheme, Host: a.Host, Path: a.Path, RawQuery: a.RawQuery}
	var couriers []*Courier
	for i, c := range carriers {
		couriers = append(couriers, &Courier{Service: s.name, Address: fmt.Sprint(&place, " ", i), carrier: c, secrets: &a.secrets})
	}
	return couriers, nil
}
