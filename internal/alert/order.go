package alert

import "slices"

// giveUp is how often chat is offered a message that it fails while it takes others. Each attempt may post it.
const giveUp = 10

// effort is what a line has spent on a message.
type effort struct {
	attempts int
	// overtaken is true once a later message has been delivered. Failures are then the message's, not the channel's.
	overtaken bool
}

func (e effort) stuck() bool { return e.overtaken && e.attempts > 0 }

// next picks from a queue that is not empty. A sound channel gets the oldest message. A failing one gets
// each in turn, so that one which it cannot take does not hold up the rest. Those that are stuck come last.
func (l *line) next(queue []Message) Message {
	resolving := slices.DeleteFunc(l.waiting(queue), func(m Message) bool { return m.Action != Resolve })
	rank := func(m Message) int {
		const last = 1 << 30
		switch e := l.efforts[m.Serial]; {
		case e.stuck():
			return last + e.attempts
		// A page that has come back must wait for its resolution, or it would join the old one and wake nobody.
		case m.Action == Trigger && slices.ContainsFunc(resolving, func(r Message) bool { return r.Key == m.Key && r.Serial < m.Serial }):
			return last
		case l.failures > tolerated:
			return e.attempts
		}
		return 0
	}
	return slices.MinFunc(queue, func(a, b Message) int { return rank(a) - rank(b) })
}

// without returns the queue once a message is done with. Earlier ones about the same page are then out of date.
func (l *line) without(queue []Message, done Message, delivered bool) []Message {
	at := slices.IndexFunc(queue, func(m Message) bool { return m.Serial == done.Serial })
	var rest []Message
	efforts := map[uint64]effort{}
	for i, m := range queue {
		if i == at || (i < at && m.Key != "" && m.Key == done.Key) {
			continue
		}
		e := l.efforts[m.Serial]
		if i < at && delivered && !e.overtaken {
			e = effort{overtaken: true}
		}
		rest, efforts[m.Serial] = append(rest, m), e
	}
	l.efforts = efforts
	return rest
}

// waiting returns the messages that are not stuck.
func (l *line) waiting(queue []Message) []Message {
	return slices.DeleteFunc(slices.Clone(queue), func(m Message) bool { return l.efforts[m.Serial].stuck() })
}
