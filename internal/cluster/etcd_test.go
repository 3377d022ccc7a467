package cluster_test

import (
	"context"
	"crypto/tls"
	"net"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"failover-monitor/internal/cluster"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/testcert"
	"failover-monitor/internal/tlsfiles"
)

type quiet struct {
	etcdserverpb.UnimplementedMaintenanceServer
}

func (*quiet) Alarm(context.Context, *etcdserverpb.AlarmRequest) (*etcdserverpb.AlarmResponse, error) {
	return &etcdserverpb.AlarmResponse{}, nil
}

// kept is a port that outlives the servers on it.
type kept struct{ *net.TCPListener }

func (k kept) Close() error { return k.SetDeadline(time.Unix(1, 0)) }

func (k kept) Accept() (net.Conn, error) {
	conn, err := k.TCPListener.Accept()
	if err != nil {
		return nil, net.ErrClosed
	}
	return conn, nil
}

func TestEtcdIsReachedAgainAfterARenewal(t *testing.T) {
	port, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	expect.OK(t, err)
	defer port.Close()
	onDisk := testcert.New(t, "etcd", time.Now().Add(time.Hour))
	files, err := tlsfiles.NewClient(onDisk.CertFile, onDisk.CertFile, onDisk.KeyFile)
	expect.OK(t, err)
	etcd := cluster.NewEtcd("shop", []string{"https://" + port.Addr().String()}, "", "", files)
	defer etcd.Close()
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()

	for range 2 {
		cert := testcert.New(t, "etcd", time.Now().Add(time.Hour))
		onDisk.Renew(t, cert)
		server := grpc.NewServer(grpc.Creds(credentials.NewTLS(&tls.Config{
			Certificates: []tls.Certificate{cert.Pair}, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: cert.Pool,
		})))
		etcdserverpb.RegisterMaintenanceServer(server, &quiet{})
		expect.OK(t, port.SetDeadline(time.Time{}))
		go func() { _ = server.Serve(kept{port}) }()
		_, err := etcd.Alarms(ctx)
		server.Stop()
		expect.OK(t, err)
	}
}
