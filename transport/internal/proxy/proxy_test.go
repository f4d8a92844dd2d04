package proxy

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"
)

// The tests' proxy is on this machine. Other loopback addresses are strangers.
const proxyIP, strangerIP = "127.0.0.2", "127.0.0.3"

func trusting() *Trust {
	return New("the node", []netip.Prefix{netip.MustParsePrefix(proxyIP + "/32"), netip.MustParsePrefix("10.0.0.0/24")})
}

func kinds(trust *Trust) (text string) {
	for _, warning := range trust.Warnings() {
		text += warning.GetKind()
	}
	return text
}

func TestWhoseWordIsTakenInForwardedFor(t *testing.T) {
	for name, test := range map[string]struct{ sender, lines, want, warning string }{
		"one proxy":                  {proxyIP, "198.51.100.7", "198.51.100.7:0", ""},
		"a client's own header":      {proxyIP, "127.0.0.1, 198.51.100.7", "198.51.100.7:0", ""},
		"a client's own line":        {proxyIP, "rubbish\n198.51.100.7", "198.51.100.7:0", ""},
		"two proxies":                {proxyIP, "203.0.113.1,198.51.100.7 , 10.0.0.9", "198.51.100.7:0", ""},
		"a port":                     {proxyIP, "198.51.100.7:4711", "198.51.100.7:4711", ""},
		"IPv6":                       {proxyIP, "2001:DB8::1", "[2001:db8::1]:0", ""},
		"IPv6 in brackets":           {proxyIP, "[2001:db8::1]", "[2001:db8::1]:0", ""},
		"IPv4 in IPv6":               {"::ffff:" + proxyIP, "::ffff:198.51.100.7", "198.51.100.7:0", ""},
		"another machine's loopback": {"10.0.0.9", "198.51.100.7, ::ffff:127.0.0.1", "10.0.0.9:9", ""},
		"no address":                 {proxyIP, "198.51.100.7, unknown", proxyIP + ":9", "proxy_unreadable"},
		"a near stranger":            {strangerIP, "198.51.100.7", strangerIP + ":9", "proxy_untrusted"},
		"a far stranger":             {"203.0.113.1", "127.0.0.1", "203.0.113.1:9", ""},
	} {
		trust, sender := trusting(), netip.AddrPortFrom(netip.MustParseAddr(test.sender), 9)
		got := trust.ClientOf(sender, http.Header{forwardedFor: strings.Split(test.lines, "\n")})
		if got.String() != test.want || kinds(trust) != test.warning {
			t.Errorf("%s: got %s and %q, want %s and %q", name, got, kinds(trust), test.want, test.warning)
		}
	}
}

func TestAWarningLapses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		trust := trusting()
		trust.noteUntrusted(netip.MustParseAddr(strangerIP), forwardedFor)
		if warnings := trust.Warnings(); len(warnings) != 1 || !strings.Contains(warnings[0].GetText(), "--trusted-proxy "+strangerIP) {
			t.Errorf("got %v", warnings)
		}
		if time.Sleep(warnFor); kinds(trust) != "" {
			t.Error("the warning still stands")
		}
	})
}

type door struct {
	net.Listener
	trust    *Trust
	refusals chan string
}

func must[Value any](value Value, err error) Value {
	if err != nil {
		panic(err)
	}
	return value
}

func open(t *testing.T) door {
	d := door{trust: trusting(), refusals: make(chan string, 2*maxWaiting)}
	d.Listener = d.trust.Listen(must(net.Listen("tcp", "127.0.0.1:0")), func(reason string) { d.refusals <- reason })
	t.Cleanup(func() { _ = d.Close() })
	return d
}

func (d door) send(t *testing.T, from, text string) *net.TCPConn {
	conn, err := net.DialTCP("tcp", &net.TCPAddr{IP: net.ParseIP(from)}, d.Addr().(*net.TCPAddr))
	if err != nil {
		t.Skip("this system has only one loopback address: ", err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	must(io.WriteString(conn, text))
	return conn
}

const (
	libp2pHello = "\x13/multistream/1.0.0\n"
	version1    = "PROXY TCP4 198.51.100.7 192.0.2.1 4711 443\r\n"
	signature2  = "\r\n\r\n\x00\r\nQUIT\n"
	version2    = signature2 + "\x21\x11\x00\x0c\xc6\x33\x64\x07\xc0\x00\x02\x01\x12\x67\x01\xbb"
	requestLine = "GET / HTTP/1.1\r\n"
	headers     = "Host: node.example\r\nx-forwarded-for: 203.0.113.1\r\n\r\n"
	request     = requestLine + headers
	lastRequest = requestLine + "Connection: close\r\n" + headers
)

func TestAConnectionHasItsClientsAddressAndAllItsBytes(t *testing.T) {
	long := strings.Repeat("x", 20_000)
	for name, test := range map[string]struct{ from, sent, client, read, warning string }{
		"version 1":                  {proxyIP, version1 + libp2pHello + long, "198.51.100.7", libp2pHello + long, ""},
		"version 1, IPv6":            {proxyIP, "PROXY TCP6 2001:db8::7 2001:db8::1 4711 443\r\n", "2001:db8::7", "", ""},
		"version 2":                  {proxyIP, version2 + libp2pHello, "198.51.100.7", libp2pHello, ""},
		"a health check":             {proxyIP, signature2 + "\x20\x00\x00\x00" + libp2pHello, proxyIP, libp2pHello, ""},
		"no header":                  {proxyIP, libp2pHello, proxyIP, libp2pHello, ""},
		"a request":                  {proxyIP, request + long, "203.0.113.1", lastRequest + long, ""},
		"a client's own request":     {proxyIP, version1 + request, "198.51.100.7", request, ""},
		"a client's own header":      {proxyIP, version2 + "PROXY TCP4 127.0.0.1 127.0.0.1 1 1\r\n", "198.51.100.7", "PROXY TCP4 127.0.0.1 127.0.0.1 1 1\r\n", ""},
		"a proxy behind the proxy":   {proxyIP, "PROXY TCP4 10.0.0.9 10.0.0.1 1 1\r\n" + request, "203.0.113.1", lastRequest, ""},
		"a stranger":                 {strangerIP, libp2pHello + request, strangerIP, libp2pHello + request, ""},
		"a stranger's request":       {strangerIP, request, strangerIP, request, "proxy_untrusted"},
		"a stranger's plain request": {strangerIP, requestLine + "\r\n" + headers, strangerIP, requestLine + "\r\n" + headers, ""},
		"a stranger's version 1":     {strangerIP, version1, strangerIP, version1, "proxy_untrusted"},
		"a stranger's version 2":     {strangerIP, version2, strangerIP, version2, "proxy_untrusted"},
	} {
		t.Run(name, func(t *testing.T) {
			d := open(t)
			_ = d.send(t, test.from, test.sent).CloseWrite()
			conn := must(d.Accept())
			defer conn.Close()
			read := must(io.ReadAll(iotest.OneByteReader(conn)))
			if client := senderOf(conn).Addr().String(); client != test.client || string(read) != test.read || kinds(d.trust) != test.warning {
				t.Errorf("got %.200q from %s, and the warning %q", read, client, kinds(d.trust))
			}
		})
	}
}

func TestABadHeaderIsRefusedAndOnlyTheProxysOwnIsBlamedOnIt(t *testing.T) {
	for name, test := range map[string]struct{ sent, warning string }{
		"no address":   {"PROXY TCP4 nobody 192.0.2.1 4711 443\r\n", "proxy_unreadable"},
		"a bad length": {signature2 + "\x21\x11\x00\x01x", "proxy_unreadable"},
		// Any client can have a sound proxy pass these on.
		"not HTTP":            {"hello\r\n\r\n", ""},
		"a long head":         {requestLine + "Cookie: " + strings.Repeat("x", maxHead), ""},
		"a control character": {requestLine + "User-Agent: \x01\r\n" + headers, ""},
	} {
		t.Run(name, func(t *testing.T) {
			d := open(t)
			d.send(t, proxyIP, test.sent)
			if reason := <-d.refusals; reason != "bad_proxy_header" || kinds(d.trust) != test.warning {
				t.Errorf("got %s, and the warning %q", reason, kinds(d.trust))
			}
		})
	}
}

// nginx passes on any method in capitals.
func TestAMethodNamedProxyIsNoProxyHeader(t *testing.T) {
	d := open(t)
	accepted := make(chan net.Conn, 1)
	go func() { conn, _ := d.Accept(); accepted <- conn }()
	d.send(t, proxyIP, "PROXY / HTTP/1.1\r\n"+headers)
	select {
	case reason := <-d.refusals:
		t.Errorf("refused for %s, with the warning %q", reason, kinds(d.trust))
	case conn := <-accepted:
		defer conn.Close()
		if senderOf(conn).Addr().String() != "203.0.113.1" {
			t.Errorf("it came from %s", conn.RemoteAddr())
		}
	}
}

func TestSilentConnectionsKeepNobodyOut(t *testing.T) {
	d := open(t)
	for range maxWaiting + 10 {
		d.send(t, proxyIP, "")
	}
	d.send(t, proxyIP, version1)
	conn := must(d.Accept())
	defer conn.Close()
	if reason := <-d.refusals; reason != "slow_proxy_header" || conn.RemoteAddr().String() != "198.51.100.7:4711" {
		t.Errorf("took %s, and refused one for %s", conn.RemoteAddr(), reason)
	}
	_ = d.Close()
	if _, err := d.Accept(); !errors.Is(err, net.ErrClosed) {
		t.Errorf("a closed listener gives %v", err)
	}
}

// A proxy that keeps connections would send the next client's request under this one's address.
func TestAProxyCannotUseAConnectionTwice(t *testing.T) {
	d := open(t)
	go func() { _ = http.Serve(d, http.NotFoundHandler()) }()
	response, err := http.ReadResponse(bufio.NewReader(d.send(t, proxyIP, request)), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if !response.Close {
		t.Error("the connection stays open")
	}
}
