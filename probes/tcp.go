package probes

import "context"

func lookTCP(ctx context.Context, d *dialer) Result {
	conn, err := d.dial(ctx)
	if err != nil {
		return failure(ctx, err)
	}
	_ = conn.Close()
	return Result{State: Up, Answered: true}
}
