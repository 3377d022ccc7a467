package standin

import (
	"net"
	"net/netip"
	"strings"

	"golang.org/x/net/dns/dnsmessage"
)

// Resolver answers DNS queries on a loopback port, with the addresses or host names that lookup gives, until it is closed.
func Resolver(lookup func(name string) []string) (*net.UDPConn, error) {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, err
	}
	go func() {
		for buffer := make([]byte, 1500); ; {
			n, client, err := conn.ReadFrom(buffer)
			if err != nil {
				return
			}
			var message dnsmessage.Message
			if message.Unpack(buffer[:n]) != nil || len(message.Questions) != 1 {
				continue
			}
			q := message.Questions[0]
			message.Response, message.Answers = true, answers(q, lookup(strings.TrimSuffix(q.Name.String(), ".")))
			if packet, err := message.Pack(); err == nil {
				_, _ = conn.WriteTo(packet, client)
			}
		}
	}()
	return conn, nil
}

func answers(q dnsmessage.Question, contents []string) (resources []dnsmessage.Resource) {
	for _, content := range contents {
		resource := dnsmessage.Resource{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class, TTL: 60}}
		switch ip, err := netip.ParseAddr(content); {
		case err != nil:
			resource.Body = &dnsmessage.CNAMEResource{CNAME: dnsmessage.MustNewName(content + ".")}
		case ip.Is4() && q.Type == dnsmessage.TypeA:
			resource.Body = &dnsmessage.AResource{A: ip.As4()}
		case ip.Is6() && q.Type == dnsmessage.TypeAAAA:
			resource.Body = &dnsmessage.AAAAResource{AAAA: ip.As16()}
		default:
			continue
		}
		resources = append(resources, resource)
	}
	return resources
}
