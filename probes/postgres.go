package probes

import (
	"context"
	"errors"
	"net"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"failover-monitor/internal/pgurl"
)

func newPostgres(text string) (endpoint, lookFunc, error) {
	target, err := pgurl.Parse(text)
	if err != nil {
		return endpoint{}, nil, err
	}
	if filepath.IsAbs(target.Host) {
		return endpoint{}, nil, errors.New("a socket on this machine says nothing about a site; name the server's host")
	}
	return endpoint{target.Host, strconv.Itoa(target.Port)}, func(ctx context.Context, d *dialer) Result {
		config := &target.Config().Config
		config.LookupFunc = func(_ context.Context, host string) ([]string, error) { return []string{host}, nil }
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
		if !ok && pgurl.Unmet(err) {
			return Result{State: Unknown, Cause: err.Error(), Answered: true}
		}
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
