package light_test

import (
	"bufio"
	"context"
	"encoding/binary"
	"io"
	"net"
	"slices"
	"strconv"
	"sync"
	"testing"
)

// socksProxy is a SOCKS5 proxy (RFC 1928 and 1929). It takes every host for
// 127.0.0.1, so a name that no resolver knows works through it alone.
type socksProxy struct {
	address  string
	password string
	mu       sync.Mutex
	targets  []string
}

// startProxy runs a proxy until the test ends. With a password, it asks for that.
func startProxy(t testing.TB, password string) *socksProxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p := &socksProxy{address: listener.Addr().String(), password: password}
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			running.Go(func() { p.serve(ctx, conn) })
		}
	})
	t.Cleanup(func() {
		cancel()
		_ = listener.Close()
		running.Wait()
	})
	return p
}

// asked returns each host and port that was asked for, as it was asked for.
func (p *socksProxy) asked() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.targets)
}

func (p *socksProxy) serve(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	in := socksReader{bufio.NewReader(conn)}
	if !p.authenticate(in, conn) {
		return
	}
	var host string
	switch header := in.take(4); header[3] {
	case 1:
		host = net.IP(in.take(net.IPv4len)).String()
	case 3:
		host = string(in.counted())
	case 4:
		host = net.IP(in.take(net.IPv6len)).String()
	default:
		return
	}
	port := strconv.Itoa(int(binary.BigEndian.Uint16(in.take(2))))
	p.mu.Lock()
	p.targets = append(p.targets, net.JoinHostPort(host, port))
	p.mu.Unlock()

	target, err := net.Dial("tcp", "127.0.0.1:"+port)
	if err != nil {
		_, _ = conn.Write([]byte{5, 5, 0, 1, 0, 0, 0, 0, 0, 0}) // connection refused
		return
	}
	_, _ = conn.Write([]byte{5, 0, 0, 1, 0, 0, 0, 0, 0, 0})
	var copying sync.WaitGroup
	copying.Go(func() {
		_, _ = io.Copy(target, in)
		_ = target.Close()
	})
	_, _ = io.Copy(conn, target)
	_ = conn.Close()
	copying.Wait()
}

func (p *socksProxy) authenticate(in socksReader, out io.Writer) bool {
	in.take(1)
	methods := in.counted()
	if p.password == "" {
		_, _ = out.Write([]byte{5, 0})
		return true
	}
	if !slices.Contains(methods, 2) {
		_, _ = out.Write([]byte{5, 0xff})
		return false
	}
	_, _ = out.Write([]byte{5, 2})
	in.take(1)
	in.counted() // the user
	if string(in.counted()) != p.password {
		_, _ = out.Write([]byte{1, 1})
		return false
	}
	_, _ = out.Write([]byte{1, 0})
	return true
}

// socksReader gives zeros once its input has ended, which no step above accepts for long.
type socksReader struct{ *bufio.Reader }

func (r socksReader) take(count int) []byte {
	taken := make([]byte, count)
	_, _ = io.ReadFull(r, taken)
	return taken
}

func (r socksReader) counted() []byte { return r.take(int(r.take(1)[0])) }
