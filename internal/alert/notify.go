package alert

import (
	"context"
	"fmt"

	"failover-monitor/internal/alert/courier"
)

// Notify returns a channel for each courier. The second of a service is called NAME-2, and so on. Messages begin with service.
func Notify(service string, couriers []*courier.Courier) (channels []Channel) {
	seen := map[string]int{}
	for _, c := range couriers {
		name := c.Service
		if seen[name]++; seen[name] > 1 {
			name = fmt.Sprintf("%s-%d", name, seen[name])
		}
		channels = append(channels, notifier{Courier: c, name: name, service: service})
	}
	return channels
}

type notifier struct {
	*courier.Courier
	name, service string
	origin        Origin
}

func (n notifier) Name() string           { return n.name }
func (notifier) Takes(action Action) bool { return action != Repeat }
func (n notifier) Destination() string    { return fingerprint(n.Address) }
func (notifier) unawaited()               {}

func (n notifier) from(origin Origin) Channel {
	n.origin = origin
	return n
}

func (n notifier) Send(ctx context.Context, message Message) error {
	news, advice := message.words(n.origin)
	note := courier.Note{Title: n.service, News: n.service + ": " + news, Advice: advice}
	if message.Action == Trigger {
		if note.Title, note.Level = n.service+": "+message.severity(), courier.Warning; message.Urgent {
			note.Level = courier.Critical
		}
	}
	return n.Deliver(ctx, note)
}
