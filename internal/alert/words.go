package alert

import (
	"cmp"
	"strings"
)

// Origin is the monitor that messages come from. Either field may be empty.
type Origin struct {
	Host string
	// Dashboard is a URL.
	Dashboard string
}

// signer is a Channel that can name the origin of its messages.
type signer interface {
	from(Origin) Channel
}

// Sign makes each channel name the origin. That is not stored, so a page which another monitor has raised names the one that sends it.
func (o Origin) Sign(channels []Channel) {
	for i, channel := range channels {
		if s, ok := channel.(signer); ok {
			channels[i] = s.from(o)
		}
	}
}

func (o Origin) lines() string {
	return labelled("Dashboard: ", o.Dashboard) + labelled("Monitor: ", o.Host)
}

func labelled(label, text string) string {
	if text == "" {
		return ""
	}
	return "\n" + label + text
}

// firstLine is what a phone shows of a page.
func (m Message) firstLine() string { return cmp.Or(m.Headline, m.Summary) }

// News is a page's first line, less what it asks of the reader.
func (m Message) News() string {
	if news, _, asks := strings.Cut(m.Headline, ". "); asks {
		return news + "."
	}
	return m.firstLine()
}

// words returns what chat shows of a message: its news, and the lines that must outlast a cut.
func (m Message) words(from Origin) (news, advice string) {
	if m.Action == Resolve {
		return "Resolved: " + m.News(), from.lines()
	}
	if news = m.Summary; m.Headline != "" {
		news = m.Headline + labelled("", m.Summary)
	}
	return news, labelled("What to do: ", m.Cure) + labelled("Runbook: ", m.Runbook) + from.lines()
}
