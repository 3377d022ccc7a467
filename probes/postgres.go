package probes

import (
	"context"
	"errors"
	"net"
	"net/url"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

func newPostgres(spec Spec, u *url.URL) (lookFunc, error) {
	base, err := pgconn.ParseConfig(spec.URL)
	if err != nil {
		return nil, err
	}
	if strings.Contains(u.Host, ",") {
		return nil, errors.New("names several hosts, so it could reach another site; name one")
	}
	base.ValidateConnect = nil
	base.LookupFunc = func(_ context.Context, host string) ([]string, error) { return []string{host}, nil }
	return func(ctx context.Context, d *dialer) Result {
		config := base.Copy()
		config.DialFunc = func(context.Context, string, string) (net.Conn, error) { return d.dial(ctx) }
		conn, err := pgconn.ConnectConfig(ctx, config)
		if err == nil {
			err = conn.Exec(ctx, "SELECT 1").Close()
			_ = conn.Close(ctx)
		}
		if err == nil {
			return Result{State: Up, Answered: true}
		}
		refusal, ok := errors.AsType[*pgconn.PgError](err)
		if !ok {
			return failure(ctx, err)
		}
		result := Result{State: Down, Cause: refusal.Message, Answered: true}
		// A wrong password, database or grant is replicated to the standby too.
		if strings.HasPrefix(refusal.Code, "28") || refusal.Code == "3D000" || refusal.Code == "42501" {
			result.State = Unknown
		}
		return result
	}, nil
}
