// Package batch gets changes through a service that refuses a whole batch for one of them.
package batch

import (
	"fmt"
	"slices"
	"strings"

	"failover-monitor/actions"
)

// Refusal is a change that was refused by itself.
type Refusal[T any] struct {
	Change T
	Err    error
}

// Send sends each batch. If its error is one that a single change could cause, it sends each half in
// the same way, down to single changes: few calls find a few among many. Any other error ends it.
func Send[T any](batches [][]T, send func([]T) error, divisible func(error) bool) (refused []Refusal[T], err error) {
	for len(batches) > 0 {
		next := batches[0]
		batches = batches[1:]
		switch err := send(next); {
		case err == nil:
		case !divisible(err):
			return refused, err
		case len(next) == 1:
			refused = append(refused, Refusal[T]{next[0], err})
		default:
			batches = slices.Insert(batches, 0, next[:len(next)/2], next[len(next)/2:])
		}
	}
	return refused, nil
}

// Failure is the final error of a step that could not move some names, with a reason for each. It is nil for none.
func Failure(reasons []string) error {
	const most = 10
	if len(reasons) == 0 {
		return nil
	}
	if len(reasons) > most {
		reasons = append(reasons[:most:most], fmt.Sprintf("and %d more", len(reasons)-most))
	}
	return actions.Permanent(fmt.Errorf("%s (any other names have moved)", strings.Join(reasons, "; ")))
}
