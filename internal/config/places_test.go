package config_test

import (
	"net"
	"testing"

	"failover-monitor/internal/config"
	"failover-monitor/internal/lab/expect"
)

func TestEndpointReadsWhatAProbeTakes(t *testing.T) {
	for address, want := range map[string]string{
		"https://API.example.com./health":    "api.example.com:443",
		"https://api.example.com:8443/100%":  "api.example.com:8443",
		"http://me:p^ss@api.example.com/":    "api.example.com:80",
		"http://127.1/":                      "127.0.0.1:80",
		"tcp://[2001:DB8::1]:5432":           "[2001:db8::1]:5432",
		"postgres://me:p#ss@db.example.com/": "db.example.com:5432",
		"":                                   ":",
	} {
		expect.Equal(t, net.JoinHostPort(config.Endpoint(address)), want)
	}
}

func TestAsksTellsApartWhatASharedProxyCould(t *testing.T) {
	for pair, same := range map[[2]string]bool{
		{"https://lb.test/100%/east", "https://lb.test/100%/west"}:                     false,
		{"https://east:p^ss@lb.test/", "https://west:p^ss@lb.test/"}:                   false,
		{"https://lb.test/?site=east", "https://lb.test/?site=west"}:                   false,
		{"https://LB.test/100%/?a", "https://lb.test./100%?a"}:                         true,
		{"postgres://me:p#ss@pool.test/east", "postgres://me:p#ss@pool.test/west"}:     false,
		{"postgres://pool.test/?options=-ca=1", "postgres://pool.test/?options=-ca=2"}: false,
		{"postgres://me@pool.test/shop", "postgres://pool.test?user=me&dbname=shop"}:   true,
		{"tcp://east.test:5432", "tcp://west.test:5432"}:                               true,
	} {
		expect.Equal(t, []any{pair, config.Probe{URL: pair[0]}.Asks() == config.Probe{URL: pair[1]}.Asks()}, []any{pair, same})
	}
}
