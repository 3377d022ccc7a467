package smoke

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"failover-monitor/internal/dnsname"
)

const (
	askTimeout = 2 * time.Second
	// udpSize is the answer that EDNS lets us ask for without fragments.
	udpSize = 1232
)

// question is put to one resolver itself. The system's resolver would consult /etc/hosts and search domains first.
type question struct {
	resolver netip.AddrPort
	name     string
}

func (q question) String() string { return fmt.Sprintf("%s at %s", q.name, q.resolver.Addr()) }

// pointsAt reports whether answers lead to a site: through its host name, or to its IP addresses and no others.
func pointsAt(answers, addresses []string) bool {
	if dnsname.TypeOf(addresses[0]) == "CNAME" {
		return slices.Contains(answers, addresses[0])
	}
	ips := slices.DeleteFunc(slices.Clone(answers), func(a string) bool { return dnsname.TypeOf(a) == "CNAME" })
	return len(ips) > 0 && !slices.ContainsFunc(ips, func(ip string) bool { return !slices.Contains(addresses, ip) })
}

// ask returns every address and alias target in the answers for A and AAAA.
func (q question) ask(ctx context.Context) ([]string, error) {
	var answers []string
	for _, kind := range []dnsmessage.Type{dnsmessage.TypeA, dnsmessage.TypeAAAA} {
		reply, err := q.exchange(ctx, kind)
		if err != nil {
			return nil, fmt.Errorf("asking for %s: %w", q, err)
		}
		for _, answer := range reply.Answers {
			switch body := answer.Body.(type) {
			case *dnsmessage.AResource:
				answers = append(answers, netip.AddrFrom4(body.A).String())
			case *dnsmessage.AAAAResource:
				answers = append(answers, netip.AddrFrom16(body.AAAA).String())
			case *dnsmessage.CNAMEResource:
				answers = append(answers, dnsname.Address(body.CNAME.String()))
			}
		}
	}
	slices.Sort(answers)
	return slices.Compact(answers), nil
}

func (q question) exchange(ctx context.Context, kind dnsmessage.Type) (reply dnsmessage.Message, err error) {
	name, err := dnsmessage.NewName(q.name + ".")
	var edns dnsmessage.ResourceHeader
	if err = errors.Join(err, edns.SetEDNS0(udpSize, dnsmessage.RCodeSuccess, false)); err != nil {
		return reply, err
	}
	query := dnsmessage.Message{
		Header:      dnsmessage.Header{ID: uint16(rand.Uint32()), RecursionDesired: true},
		Questions:   []dnsmessage.Question{{Name: name, Type: kind, Class: dnsmessage.ClassINET}},
		Additionals: []dnsmessage.Resource{{Header: edns, Body: &dnsmessage.OPTResource{}}},
	}
	packet, err := query.Pack()
	if err != nil {
		return reply, err
	}
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(q.resolver))
	if err != nil {
		return reply, err
	}
	defer conn.Close()
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()

	buffer, n := make([]byte, udpSize), 0
	if _, err = conn.Write(packet); err == nil {
		n, err = conn.Read(buffer)
	}
	if err != nil {
		return reply, errors.New("no answer")
	}
	if reply.Unpack(buffer[:n]) != nil || reply.ID != query.ID || reply.Truncated || reply.RCode != dnsmessage.RCodeSuccess {
		return reply, fmt.Errorf("an unusable answer (%s)", reply.RCode)
	}
	return reply, nil
}
