package socket

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"golang.org/x/net/nettest"
)

func connect(t *testing.T) (dialled, accepted manet.Conn) {
	t.Helper()
	listener, err := manet.Listen(ma.StringCast("/ip4/127.0.0.1/tcp/0"))
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	if dialled, err = manet.Dial(listener.Multiaddr()); err != nil {
		t.Fatal(err)
	}
	if accepted, err = listener.Accept(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = dialled.Close(), accepted.Close() })
	return dialled, accepted
}

func TestATunedConnIsAnOrdinaryConn(t *testing.T) {
	nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) {
		a, b := connect(t)
		return Tune(a), Tune(b), func() { _, _ = a.Close(), b.Close() }, nil
	})
}

// withHeader has taken bytes from its socket, as a proxy's connection has with its header.
type withHeader struct {
	manet.Conn
	taken *strings.Reader
}

func (c withHeader) SyscallConn() (syscall.RawConn, error) {
	return c.Conn.(syscall.Conn).SyscallConn()
}

func (c withHeader) Interposes() bool { return c.taken.Len() > 0 }

func (c withHeader) Read(p []byte) (int, error) { return io.MultiReader(c.taken, c.Conn).Read(p) }

func TestWhatAWrapperHasTakenComesFirst(t *testing.T) {
	sender, receiver := connect(t)
	taken := strings.Repeat("taken ", heldReadAhead)
	if _, err := sender.Write([]byte("sent")); err != nil {
		t.Fatal(err)
	}
	_ = sender.Close()
	tuned := Tune(withHeader{receiver, strings.NewReader(taken)})
	if err := iotest.TestReader(tuned, []byte(taken+"sent")); err != nil {
		t.Errorf("%.200v", err)
	}
	if tuned.ahead != nil {
		t.Error("the buffer is still held")
	}
}

// The largest body overfills the socket, so that it leaves in many parts.
func TestAJoinedWriteArrivesWhole(t *testing.T) {
	for name, wrap := range map[string]func(manet.Conn) io.Writer{
		"tuned": func(c manet.Conn) io.Writer { return Tune(c) },
		"other": func(c manet.Conn) io.Writer { return c },
	} {
		for _, size := range []int{0, 1, maxCopied - 5, maxCopied - 4, maxCopied - 3, 8 << 20} {
			sender, receiver := connect(t)
			sent := make([]byte, 4+size)
			_, _ = rand.Read(sent)
			go func() {
				defer sender.Close()
				if n, err := WriteJoined(wrap(sender), sent[:4], sent[4:]); n != len(sent) || err != nil {
					t.Errorf("%s: wrote %d of %d: %v", name, n, len(sent), err)
				}
			}()
			if got, err := io.ReadAll(Tune(receiver)); err != nil || !bytes.Equal(got, sent) {
				t.Errorf("%s: %d bytes came for %d, or others: %v", name, len(got), len(sent), err)
			}
		}
	}
}

func TestAResetIsAnErrorBothWays(t *testing.T) {
	gone, left := connect(t)
	_ = gone.(interface{ SetLinger(seconds int) error }).SetLinger(0)
	_ = gone.Close()
	tuned := Tune(left)
	if n, err := tuned.Read(make([]byte, 1)); n != 0 || !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("read %d: %v", n, err)
	}
	if n, err := WriteJoined(tuned, []byte("head"), []byte("body")); n != 0 || !errors.Is(err, syscall.EPIPE) {
		t.Errorf("wrote %d: %v", n, err)
	}
}

func TestAwaitTakesNothingAndTellsOfTheEnd(t *testing.T) {
	sender, receiver := connect(t)
	go func() { _, _ = sender.Write([]byte("x")); _ = sender.Close() }()
	tuned, got := Tune(receiver), make([]byte, 9)
	if err := errors.Join(tuned.Await(), tuned.Await()); err != nil {
		t.Fatal(err)
	}
	if n, err := tuned.Read(got); string(got[:n]) != "x" || err != nil {
		t.Errorf("read %q: %v", got[:n], err)
	}
	if err := tuned.Await(); !errors.Is(err, io.EOF) {
		t.Errorf("at the end: %v", err)
	}
}
