package pgurl_test

import (
	"net"
	"testing"

	"golang.org/x/sys/unix"

	"failover-monitor/internal/lab/expect"
)

func TestTheSocketHasTheURLsOptions(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	expect.OK(t, err)
	defer listener.Close()
	options := func(query string) (values []int) {
		conn, err := parse(t, "postgres://db?"+query).Config().DialFunc(t.Context(), "tcp", listener.Addr().String())
		expect.OK(t, err)
		defer conn.Close()
		raw, err := conn.(*net.TCPConn).SyscallConn()
		expect.OK(t, err)
		expect.OK(t, raw.Control(func(fd uintptr) {
			on, _ := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_KEEPALIVE)
			values = []int{on}
			for _, option := range []int{unix.TCP_KEEPIDLE, unix.TCP_KEEPINTVL, unix.TCP_KEEPCNT, unix.TCP_USER_TIMEOUT} {
				value, _ := unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, option)
				values = append(values, value)
			}
		}))
		return values
	}
	expect.Equal(t, options("keepalives_idle=31&keepalives_interval=7&keepalives_count=4&tcp_user_timeout=9000"), []int{1, 31, 7, 4, 9000})
	expect.Equal(t, options("keepalives=0")[0], 0)
}
