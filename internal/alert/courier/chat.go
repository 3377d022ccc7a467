package courier

import (
	"cmp"
	"net/url"
	"strconv"
	"strings"
)

// The services count characters, and these are bytes. A card of Teams may have 28 kB with every character escaped.
const (
	discordLimit    = 2000
	googleChatLimit = 4000
	teamsLimit      = 4000
	telegramLimit   = 4096
)

func discord(a *address) []carrier {
	type mentions struct {
		Parse []string `json:"parse"`
	}
	type post struct {
		Content  string   `json:"content"`
		Username string   `json:"username,omitempty"`
		Mentions mentions `json:"allowed_mentions"`
	}
	// Without wait, a post that fails is answered like one that succeeds.
	query, username := url.Values{"wait": {"true"}}, a.take("username")
	if thread := a.take("thread_id"); thread != "" {
		query.Set("thread_id", thread)
	}
	if _, err := strconv.ParseUint(a.Host, 10, 64); err != nil || a.user == "" {
		return nil
	}
	hook := "https://discord.com/api/webhooks/" + a.Host + "/" + url.PathEscape(a.user)
	return []carrier{web{url: hook + "?" + query.Encode(), lookup: hook, body: asJSON(func(n Note) post {
		return post{n.text(discordLimit), username, mentions{[]string{}}}
	})}}
}

func googleChat(a *address) []carrier {
	type post struct {
		Text string `json:"text"`
	}
	if key, token := a.take("key"), a.take("token"); key == "" || token == "" || a.Hostname() == "" {
		return nil
	}
	return []carrier{web{url: "https://" + a.Host + a.RequestURI(), body: asJSON(func(n Note) post {
		return post{strings.ReplaceAll(n.text(googleChatLimit), "<users/", "(users/")} // That would be a mention.
	})}}
}

// teams posts an Adaptive Card to a workflow. Unlike a TextBlock, a TextRun is not read as Markdown.
func teams(a *address) []carrier {
	type element struct {
		Type    string    `json:"type"`
		Version string    `json:"version,omitempty"`
		Text    string    `json:"text,omitempty"`
		Body    []element `json:"body,omitempty"`
		Inlines []element `json:"inlines,omitempty"`
	}
	type attachment struct {
		ContentType string  `json:"contentType"`
		Content     element `json:"content"`
	}
	type post struct {
		Type        string       `json:"type"`
		Attachments []attachment `json:"attachments"`
	}
	workflow := a.take("host")
	// Pasted as it is, the workflow's URL keeps its own parameters.
	if pasted, _ := strings.CutPrefix(a.RawQuery, "host="); a.web(pasted) {
		workflow, a.query = pasted, nil
	}
	if !a.web(workflow) {
		return nil
	}
	return []carrier{web{url: workflow, body: asJSON(func(n Note) post {
		card := element{Type: "AdaptiveCard", Version: "1.2"}
		for line := range strings.Lines(n.text(teamsLimit)) {
			if line = strings.TrimSpace(line); line != "" {
				card.Body = append(card.Body, element{Type: "RichTextBlock", Inlines: []element{{Type: "TextRun", Text: line}}})
			}
		}
		return post{"message", []attachment{{"application/vnd.microsoft.card.adaptive", card}}}
	})}}
}

// telegram gives each chat its own carrier, so that a retry for one does not repeat the message in the others.
func telegram(a *address) (carriers []carrier) {
	type post struct {
		Chat   string `json:"chat_id"`
		Thread int    `json:"message_thread_id,omitempty"`
		Text   string `json:"text"`
		Silent bool   `json:"disable_notification"`
	}
	chats, server, sound := a.list("chats", "channels"), cmp.Or(a.take("apiurl"), "https://api.telegram.org"), a.flag("notification", true)
	if a.user == "" || a.password == "" || !a.web(server) {
		return nil
	}
	bot := strings.TrimSuffix(server, "/") + "/bot" + url.PathEscape(a.user+":"+a.password)
	for _, chat := range chats {
		chat, topic, _ := strings.Cut(chat, ":")
		thread, err := strconv.Atoi(cmp.Or(topic, "0"))
		if err != nil {
			return nil
		}
		carriers = append(carriers, web{url: bot + "/sendMessage", lookup: bot + "/getChat?chat_id=" + url.QueryEscape(chat), body: asJSON(func(n Note) post {
			return post{chat, thread, n.text(telegramLimit), !sound}
		})})
	}
	return carriers
}
