package lab

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// patience bounds every wait in the lab. It is generous, because nothing waits it out when all is well.
const patience = time.Minute

// Await polls until check returns nil, and otherwise returns its last error.
func Await(ctx context.Context, check func() error) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		err := check()
		if err == nil {
			return nil
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("gave up waiting: %w", err)
		case <-time.After(20 * time.Millisecond):
		}
	}
}

// Until is Await for a condition, which what names.
func Until(ctx context.Context, what string, done func() bool) error {
	return Await(ctx, func() error {
		if !done() {
			return errors.New(what)
		}
		return nil
	})
}

func retry(attempt func() error) error { return Await(context.Background(), attempt) }
