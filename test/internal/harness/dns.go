package harness

import (
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"golang.org/x/net/dns/dnsmessage"

	"github.com/wakurouter/wakurouter/transport"
)

// NameServer answers for TXT and A records, over UDP and TCP on loopback.
type NameServer struct {
	// Address is its IP:PORT.
	Address string

	mu        sync.Mutex
	texts     map[string]string
	addresses map[string]netip.Addr
	failing   bool
	queries   map[string]int
	key       crypto.PrivKey
	seq       uint64
}

// StartNameServer runs one with no records until the test ends.
func StartNameServer(t testing.TB) *NameServer {
	t.Helper()
	var streams net.Listener
	var packets net.PacketConn
	Eventually(t, "a port that is free for both TCP and UDP", func() bool {
		var err error
		if streams, err = net.Listen("tcp", "127.0.0.1:0"); err != nil {
			t.Fatal(err)
		}
		if packets, err = net.ListenPacket("udp", streams.Addr().String()); err != nil {
			_ = streams.Close()
		}
		return err == nil
	})
	t.Cleanup(func() { _, _ = streams.Close(), packets.Close() })
	n := &NameServer{Address: streams.Addr().String(), texts: map[string]string{}, addresses: map[string]netip.Addr{}, queries: map[string]int{}}
	n.key, _, _ = crypto.GenerateSecp256k1Key(nil)
	go n.servePackets(packets)
	go func() {
		for conn, err := streams.Accept(); err == nil; conn, err = streams.Accept() {
			go n.serveStream(conn)
		}
	}()
	return n
}

// Publish signs a tree of records and links, later than any before, and returns its URL.
func (n *NameServer) Publish(t testing.TB, domain string, entries ...string) string {
	t.Helper()
	n.seq++
	url, texts, err := transport.SignZone(n.key, domain, n.seq, entries)
	if err != nil {
		t.Fatal(err)
	}
	n.Set(texts)
	return url
}

// Set adds or replaces the TXT record of each name.
func (n *NameServer) Set(texts map[string]string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for name, text := range texts {
		n.texts[strings.ToLower(name)+"."] = text
	}
}

// SetAddress gives a name an IPv4 address.
func (n *NameServer) SetAddress(name string, address netip.Addr) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.addresses[strings.ToLower(name)+"."] = address
}

// Get returns the TXT record of a name.
func (n *NameServer) Get(name string) string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.texts[strings.ToLower(name)+"."]
}

// Fail makes it answer every query with a server failure, or ends that.
func (n *NameServer) Fail(failing bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.failing = failing
}

// Queries counts those that came over "udp" or "tcp".
func (n *NameServer) Queries(network string) int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.queries[network]
}

func (n *NameServer) servePackets(socket net.PacketConn) {
	for query := make([]byte, 1500); ; {
		size, from, err := socket.ReadFrom(query)
		if err != nil {
			return
		}
		_, _ = socket.WriteTo(n.answer("udp", query[:size]), from)
	}
}

func (n *NameServer) serveStream(conn net.Conn) {
	defer conn.Close()
	for size := uint16(0); binary.Read(conn, binary.BigEndian, &size) == nil; {
		query, _ := io.ReadAll(io.LimitReader(conn, int64(size)))
		answer := n.answer("tcp", query)
		_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(answer))), answer...))
	}
}

func (n *NameServer) answer(network string, query []byte) []byte {
	var m dnsmessage.Message
	if m.Unpack(query) != nil || len(m.Questions) != 1 {
		return nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.queries[network]++
	m.Response, m.Authoritative, m.Additionals = true, true, nil
	name, header := strings.ToLower(m.Questions[0].Name.String()), dnsmessage.ResourceHeader{Name: m.Questions[0].Name, Class: dnsmessage.ClassINET}
	switch text, has := n.texts[name]; {
	case n.failing:
		m.RCode = dnsmessage.RCodeServerFailure
	case m.Questions[0].Type == dnsmessage.TypeA && n.addresses[name].IsValid():
		m.Answers = []dnsmessage.Resource{{Header: header, Body: &dnsmessage.AResource{A: n.addresses[name].As4()}}}
	case !has:
		m.RCode = dnsmessage.RCodeNameError
	default:
		record := &dnsmessage.TXTResource{}
		for part := range slices.Chunk([]byte(text), 255) {
			record.TXT = append(record.TXT, string(part))
		}
		m.Answers = []dnsmessage.Resource{{Header: header, Body: record}}
	}
	answer, _ := m.Pack()
	return answer
}
