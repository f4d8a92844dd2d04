package httpapi

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/transport"
)

const (
	withToken  = "Host: localhost\r\nAuthorization: Bearer " + token + "\r\n"
	askHealth  = halfHeader + "Connection: close\r\n\r\n"
	askVersion = "GET /version HTTP/1.1\r\n" + withToken + "Connection: close\r\n\r\n"
)

type connFrom struct {
	net.Conn
	address string
}

func (c connFrom) RemoteAddr() net.Addr {
	return net.TCPAddrFromAddrPort(netip.AddrPortFrom(netip.MustParseAddr(c.address), 40000))
}

func (l *pipeListener) dialFrom(address, text string) net.Conn {
	client, server := net.Pipe()
	l.accepted <- connFrom{server, address}
	if text != "" {
		go io.WriteString(client, text) //nolint:errcheck // the server may hang up first
	}
	return client
}

func wantAnswered(t *testing.T, conn net.Conn, status string) {
	t.Helper()
	began := time.Now()
	reply, _ := io.ReadAll(conn)
	if took := time.Since(began); !strings.HasPrefix(string(reply), "HTTP/1.1 "+status) || took > time.Second/2 {
		t.Errorf("after %v: %.40q", took, reply)
	}
}

func TestACrowdOfIdleOrSlowConnectionsKeepsNobodyOut(t *testing.T) {
	for name, text := range map[string]string{
		"silent": "", "half a header": halfHeader, "kept alive, and deaf": halfHeader + "\r\n", "half a body with the token": halfBody,
		"half a body": strings.Replace(halfBody, token, "wrong", 1), "half a body for health": halfHeader + "Content-Length: 9\r\n\r\n",
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				_, listener := servePipes(t)
				for range maxConnections {
					defer listener.dialFrom("192.0.2.1", text).Close()
				}
				synctest.Wait()
				wantAnswered(t, listener.dialFrom("192.0.2.1", askHealth), "200")
				wantAnswered(t, listener.dialFrom("192.0.2.2", askVersion), "200")
			})
		})
	}
}

func TestStrangersWhoKeepComingDisplaceOnlyEachOther(t *testing.T) {
	for name, addressOf := range map[string]func(int) string{
		"at one address": func(int) string { return "192.0.2.1" },
		"at many":        func(i int) string { return fmt.Sprintf("10.0.%d.%d", i/256, i%256) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				_, listener := servePipes(t)
				upload := listener.dialFrom("192.0.2.1", strings.Replace(halfBody, "Host:", "Connection: close\r\nHost:", 1))
				probe := listener.dialFrom("192.0.2.2", halfHeader)
				synctest.Wait()
				for i := range 2 * maxConnections {
					defer listener.dialFrom(addressOf(i), "").Close()
				}
				go io.WriteString(upload, strings.Repeat(" ", 99)) //nolint:errcheck // the reply shows it
				wantAnswered(t, upload, "400")
				if name == "at one address" { // among many, it is one more stranger
					go io.WriteString(probe, "Connection: close\r\n\r\n") //nolint:errcheck // the same
					wantAnswered(t, probe, "200")
				}
			})
		})
	}
}

func TestARequestThatTheNodeHasInHandIsNotDisplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		listener := &pipeListener{accepted: make(chan net.Conn, 1)}
		s, err := Serve(listener, Config{Token: token})
		if err != nil {
			t.Fatal(err)
		}
		defer s.Shutdown(context.Background()) //nolint:errcheck // the bubble checks it
		s.Attach(&fakeNode{registry: prometheus.NewRegistry(), service: fakeService{hang: true}})
		query := listener.dialFrom("192.0.2.1", "GET /store/v3/messages HTTP/1.1\r\n"+withToken+"Connection: close\r\n\r\n")
		time.Sleep(time.Second)
		for range maxConnections + 10 {
			defer listener.dialFrom("192.0.2.1", halfBody).Close()
		}
		time.Sleep(nodeTimeout - time.Second)
		wantAnswered(t, query, "503")
	})
}

func TestOneAddressLeavesOthersPlacesForLargeReplies(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, node := attached(t, Config{Token: token})
		node.service.hang = true
		greedy := call{from: elsewhere, headers: headers{"Authorization": "Bearer " + token}}
		for range maxBulkReplies {
			go greedy.to(s, "/store/v3/messages")
		}
		synctest.Wait()
		wantText(t, greedy.to(s, "/store/v3/messages"), http.StatusTooManyRequests, "from this address")
		wantJSON(t, call{from: "192.0.2.2:1", headers: greedy.headers}.to(s, "/admin/v1/peers"), 200, "[]")
		time.Sleep(nodeTimeout)
		synctest.Wait()
		wantJSON(t, greedy.to(s, "/admin/v1/peers"), 200, "[]")
	})
}

func TestAnIPv6HouseholdHasOneRate(t *testing.T) {
	s, _ := attached(t, Config{Token: token, Rate: transport.Rate{Count: 1, Per: time.Hour}})
	authorized := headers{"Authorization": "Bearer " + token}
	wantText(t, call{from: "[2001:db8::1]:1", headers: authorized}.to(s, "/version"), 200, "unknown")
	wantText(t, call{from: "[2001:db8::2]:1", headers: authorized}.to(s, "/version"), 429, "too many")
}
