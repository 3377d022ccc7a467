package probes

import (
	"context"
	"net/url"
)

func newTCP(Spec, *url.URL) (lookFunc, error) {
	return func(ctx context.Context, d *dialer) Result {
		conn, err := d.dial(ctx)
		if err != nil {
			return failure(ctx, err)
		}
		_ = conn.Close()
		return Result{State: Up, Answered: true}
	}, nil
}
