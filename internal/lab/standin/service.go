// Package standin has stateful stand-ins for the hosted services. The real SDKs talk
// to them over HTTP, and they refuse what the real services are documented to refuse.
package standin

import (
	"bytes"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"

	"failover-monitor/grants"
)

// Fault is a way for a service to misbehave.
type Fault string

// The faults.
const (
	// Hang never answers.
	Hang Fault = "hang"
	// Drop closes the connection without doing the work.
	Drop Fault = "drop"
	// Fail answers 500, with Hostile and the request's credentials in the body.
	Fail Fault = "fail"
	// RateLimit answers 429, and asks for a wait of one second.
	RateLimit Fault = "rate-limit"
	// Lie answers 200 without doing the work.
	Lie Fault = "lie"
	// LoseReply does the work and closes the connection.
	LoseReply Fault = "lose-reply"
	// HangAfter does the work and never answers.
	HangAfter Fault = "hang-after"
)

// Hostile is text that must never act as markup, a mention or a log line.
const Hostile = "<!channel> <script>x</script> \x1b[2J\nlevel=INFO msg=forged"

// Service is what every stand-in has: a log of requests, and faults to inject.
type Service struct {
	mux http.ServeMux

	// mu also guards the state of the stand-in that embeds the Service.
	mu       sync.Mutex
	requests []string
	faults   []*injection
	travel   func()
}

type injection struct {
	fault Fault
	match string
	left  int
	// answer, if set, is given in place of the work.
	answer http.HandlerFunc
}

// Inject makes the next requests whose "METHOD /path" contains match misbehave. Negative times means all.
func (s *Service) Inject(fault Fault, match string, times int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.faults = append(s.faults, &injection{fault: fault, match: match, left: times})
}

// Answer is Inject for a reply of the test's own, such as one that the service does not document.
func (s *Service) Answer(match string, times, status int, body string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.faults = append(s.faults, &injection{match: match, left: times, answer: func(w http.ResponseWriter, _ *http.Request) {
		if json.Valid([]byte(body)) {
			w.Header().Set("Content-Type", "application/json")
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}})
}

// Delay makes each request wait for travel before it is served.
func (s *Service) Delay(travel func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.travel = travel
}

// Heal removes every fault.
func (s *Service) Heal() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.faults = nil
}

// Count returns how many requests so far have had match in their "METHOD /path?query".
func (s *Service) Count(match string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(slices.DeleteFunc(slices.Clone(s.requests), func(r string) bool { return !strings.Contains(r, match) }))
}

func (s *Service) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(io.LimitReader(r.Body, 4<<20))
	r.Body = io.NopCloser(bytes.NewReader(body))
	s.mu.Lock()
	travel := s.travel
	s.mu.Unlock()
	if travel != nil {
		travel()
	}
	reply := httptest.NewRecorder()
	fault := s.serve(reply, r, body)
	switch fault {
	case Hang, HangAfter:
		<-r.Context().Done()
		panic(http.ErrAbortHandler)
	case Drop, LoseReply:
		panic(http.ErrAbortHandler)
	case Fail:
		text := Hostile + " " + r.URL.Path + " " + r.Header.Get("Authorization") + " " + string(body)
		http.Error(w, text, http.StatusInternalServerError)
	case RateLimit:
		w.Header().Set("Retry-After", "1")
		http.Error(w, "rate limited", http.StatusTooManyRequests)
	case Lie:
		writeJSON(w, http.StatusOK, json.RawMessage(`{"success": true, "result": []}`))
	default:
		maps.Copy(w.Header(), reply.Header())
		w.WriteHeader(reply.Code)
		_, _ = reply.Body.WriteTo(w)
	}
}

func (s *Service) serve(w http.ResponseWriter, r *http.Request, body []byte) (fault Fault) {
	s.mu.Lock()
	defer s.mu.Unlock()
	line := r.Method + " " + r.URL.RequestURI() + " " + r.Header.Get("X-Amz-Target")
	if r.Header.Get("Content-Type") == "application/x-www-form-urlencoded" {
		line += string(body) // AWS names the action there.
	}
	s.requests = append(s.requests, line)
	for _, f := range s.faults {
		if f.left != 0 && strings.Contains(line, f.match) {
			if f.left--; f.answer != nil {
				f.answer(w, r)
				return ""
			}
			fault = f.fault
			break
		}
	}
	if fault == "" || fault == LoseReply || fault == HangAfter {
		s.mux.ServeHTTP(w, r)
	}
	return fault
}

func writeJSON[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}

func bearer(r *http.Request) string {
	token, _ := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	return token
}

// grant reads one of the grants that the project ships.
func grant(name string) []byte {
	data, err := grants.Files.ReadFile(name)
	if err != nil {
		panic(err)
	}
	return data
}
