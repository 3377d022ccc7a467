package cluster

import (
	"context"
	"errors"
	"math"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"

	"failover-monitor/internal/tlsfiles"
)

// Etcd is the Backend on a real etcd.
type Etcd struct {
	config clientv3.Config
	prefix string

	mu     sync.Mutex
	client *clientv3.Client
}

// NewEtcd returns the keys of one service. It connects at the first call, because logging in needs etcd to be up.
func NewEtcd(service string, endpoints []string, username, password string, files *tlsfiles.Client) *Etcd {
	e := &Etcd{prefix: "/failover-monitor/" + url.PathEscape(service) + "/", config: clientv3.Config{
		Endpoints: endpoints, Username: username, Password: password, Logger: zap.NewNop(), DialTimeout: 2 * time.Second,
		// These take an endpoint that has vanished out of use, and bring one back soon after it returns.
		DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: 2 * time.Second,
		DialOptions: []grpc.DialOption{grpc.WithConnectParams(grpc.ConnectParams{
			Backoff: backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 2, MaxDelay: 2 * time.Second}, MinConnectTimeout: 3 * time.Second,
		})},
	}}
	if files != nil {
		e.config.DialOptions = append(e.config.DialOptions, grpc.WithTransportCredentials(renewing{credentials.NewTLS(nil), files}))
	}
	return e
}

// renewing gives each connection the certificates as they are on disk then, also one that gRPC makes again by itself.
type renewing struct {
	credentials.TransportCredentials
	files *tlsfiles.Client
}

func (r renewing) ClientHandshake(ctx context.Context, authority string, conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	return credentials.NewTLS(r.files.Config()).ClientHandshake(ctx, authority, conn)
}

func (r renewing) Clone() credentials.TransportCredentials { return r }

// Close drops the connection. The next call makes another.
func (e *Etcd) Close() {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.client != nil {
		_ = e.client.Close()
		e.client = nil
	}
}

func (e *Etcd) connect() (client *clientv3.Client, err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.client == nil {
		e.client, err = clientv3.New(e.config)
	}
	return e.client, err
}

// call runs one request. A member that has no leader refuses it at once. After a timeout the
// connection is dropped, so that the next call goes only to endpoints that answer.
func call[T any](ctx context.Context, e *Etcd, request func(context.Context, *clientv3.Client) (T, error)) (value T, err error) {
	client, err := e.connect()
	if err == nil {
		value, err = request(clientv3.WithRequireLeader(ctx), client)
	}
	if errors.Is(err, context.DeadlineExceeded) {
		e.Close()
		err = errors.New("no answer from a majority of etcd")
	}
	return value, err
}

// Grant implements Backend.
func (e *Etcd) Grant(ctx context.Context, ttl time.Duration) (int64, error) {
	return call(ctx, e, func(ctx context.Context, c *clientv3.Client) (int64, error) {
		response, err := c.Grant(ctx, int64(math.Ceil(ttl.Seconds())))
		if err != nil {
			return 0, err
		}
		return int64(response.ID), nil
	})
}

// Renew implements Backend.
func (e *Etcd) Renew(ctx context.Context, lease int64) (bool, error) {
	return call(ctx, e, func(ctx context.Context, c *clientv3.Client) (bool, error) {
		_, err := c.KeepAliveOnce(ctx, clientv3.LeaseID(lease))
		return err == nil, unlessEnded(err)
	})
}

// Revoke implements Backend.
func (e *Etcd) Revoke(ctx context.Context, lease int64) error {
	_, err := call(ctx, e, func(ctx context.Context, c *clientv3.Client) (*clientv3.LeaseRevokeResponse, error) {
		return c.Revoke(ctx, clientv3.LeaseID(lease))
	})
	return unlessEnded(err)
}

func unlessEnded(err error) error {
	if errors.Is(err, rpctypes.ErrLeaseNotFound) {
		return nil
	}
	return err
}

// Snapshot implements Backend. It lists the keys, and then fetches only what is new.
func (e *Etcd) Snapshot(ctx context.Context, known map[string]Entry) (map[string]Entry, int64, error) {
	entries := map[string]Entry{}
	revision, err := call(ctx, e, func(ctx context.Context, c *clientv3.Client) (int64, error) {
		listing, err := c.Get(ctx, e.prefix, clientv3.WithPrefix(), clientv3.WithKeysOnly())
		if err != nil {
			return 0, err
		}
		revision, oldest := listing.Header.Revision, int64(math.MaxInt64)
		for _, kv := range listing.Kvs {
			key := strings.TrimPrefix(string(kv.Key), e.prefix)
			if entries[key] = known[key]; known[key].Revision != kv.ModRevision {
				oldest = min(oldest, kv.ModRevision)
			}
		}
		if oldest > revision {
			return revision, nil
		}
		fresh, err := c.Get(ctx, e.prefix, clientv3.WithPrefix(), clientv3.WithRev(revision), clientv3.WithMinModRev(oldest))
		if err != nil {
			return 0, err
		}
		for _, kv := range fresh.Kvs {
			entries[strings.TrimPrefix(string(kv.Key), e.prefix)] = Entry{Value: kv.Value, Revision: kv.ModRevision, Lease: kv.Lease}
		}
		return revision, nil
	})
	return entries, revision, err
}

// Commit implements Backend.
func (e *Etcd) Commit(ctx context.Context, guards map[string]int64, writes ...Write) (bool, int64, error) {
	var conditions []clientv3.Cmp
	for key, revision := range guards {
		conditions = append(conditions, clientv3.Compare(clientv3.ModRevision(e.prefix+key), "=", revision))
	}
	ops := make([]clientv3.Op, len(writes))
	for i, w := range writes {
		if ops[i] = clientv3.OpDelete(e.prefix + w.Key); w.Value != nil {
			ops[i] = clientv3.OpPut(e.prefix+w.Key, string(w.Value), clientv3.WithLease(clientv3.LeaseID(w.Lease)))
		}
	}
	response, err := call(ctx, e, func(ctx context.Context, c *clientv3.Client) (*clientv3.TxnResponse, error) {
		return c.Txn(ctx).If(conditions...).Then(ops...).Commit()
	})
	if err != nil {
		return false, 0, err
	}
	return response.Succeeded, response.Header.Revision, nil
}

// Alarms implements Backend.
func (e *Etcd) Alarms(ctx context.Context) (names []string, err error) {
	response, err := call(ctx, e, func(ctx context.Context, c *clientv3.Client) (*clientv3.AlarmResponse, error) {
		return c.AlarmList(ctx)
	})
	if err != nil {
		return nil, err
	}
	for _, alarm := range response.Alarms {
		names = append(names, alarm.Alarm.String())
	}
	return slices.Compact(slices.Sorted(slices.Values(names))), nil
}

// Notify implements Backend.
func (e *Etcd) Notify(ctx context.Context, wake func()) {
	for {
		if client, err := e.connect(); err == nil {
			watching, stop := context.WithCancel(clientv3.WithRequireLeader(ctx))
			for range client.Watch(watching, e.prefix, clientv3.WithPrefix()) {
				wake()
			}
			stop()
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Second):
		}
	}
}
