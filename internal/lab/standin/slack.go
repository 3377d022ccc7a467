package standin

import (
	"encoding/json"
	"io"
	"net/http"
	"slices"
)

// Slack stands in for one incoming webhook.
type Slack struct {
	Service
	posts   []string
	revoked bool
}

// NewSlack returns a service whose webhook is at path.
func NewSlack(path string) *Slack {
	s := &Slack{}
	s.mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "no_service", http.StatusNotFound) })
	s.mux.HandleFunc("POST "+path, func(w http.ResponseWriter, r *http.Request) {
		const longest = 40000
		var post struct {
			Text string `json:"text"`
		}
		switch {
		case s.revoked:
			http.Error(w, "no_service", http.StatusNotFound)
		case json.NewDecoder(r.Body).Decode(&post) != nil:
			http.Error(w, "invalid_payload", http.StatusBadRequest)
		case post.Text == "":
			http.Error(w, "no_text", http.StatusBadRequest)
		default:
			text := []rune(post.Text)
			s.posts = append(s.posts, string(text[:min(len(text), longest)]))
			_, _ = io.WriteString(w, "ok")
		}
	})
	return s
}

// Revoke removes the webhook, or restores it.
func (s *Slack) Revoke(revoked bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.revoked = revoked
}

// Posts returns the text of every post so far, as it was sent.
func (s *Slack) Posts() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.posts)
}
