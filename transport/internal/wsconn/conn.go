package wsconn

import (
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gobwas/ws"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/transport/internal/socket"
)

// closePatience is how long Close waits for the socket to take its frame.
const closePatience = 100 * time.Millisecond

// conn is the server's end of a WebSocket as one stream of bytes, in which the bounds of frames
// and messages mean nothing. Its reader never writes, so a peer that takes nothing is still heard.
type conn struct {
	// Conn is the socket, or TLS over it.
	net.Conn
	socket        io.Closer
	local, remote ma.Multiaddr

	in  reader
	out writer
	// pong is the payload of the latest ping, until it is answered.
	pong atomic.Pointer[[]byte]
	// farewell is the payload of our close frame, if the peer has given cause for one.
	farewell atomic.Pointer[[]byte]
}

type writer struct {
	sync.Mutex
	head frameHead
	// err lasts, since a frame may have left in part.
	err error
}

// frameHead takes a header from the library, which encodes it in place.
type frameHead struct {
	bytes [ws.MaxHeaderSize]byte
	size  int
}

func (h *frameHead) Write(encoded []byte) (int, error) {
	h.size = copy(h.bytes[:], encoded)
	return h.size, nil
}

func (c *conn) LocalMultiaddr() ma.Multiaddr  { return c.local }
func (c *conn) RemoteMultiaddr() ma.Multiaddr { return c.remote }

func (c *conn) Write(p []byte) (int, error) {
	c.out.Lock()
	defer c.out.Unlock()
	if c.farewell.Load() != nil { // The peer would drop it.
		return 0, net.ErrClosed
	}
	if c.send(ws.OpBinary, p); c.out.err != nil {
		return 0, c.out.err
	}
	return len(p), nil
}

// send writes one frame, unless a write has failed. The caller has locked the writer.
func (c *conn) send(kind ws.OpCode, payload []byte) {
	out := &c.out
	if out.err == nil {
		out.err = ws.WriteHeaderBuffer(&out.head, ws.Header{Fin: true, OpCode: kind, Length: int64(len(payload))}, out.head.bytes[:])
	}
	if out.err == nil {
		_, out.err = socket.WriteJoined(c.Conn, out.head.bytes[:out.head.size], payload)
	}
}

// answerPing replaces a pong that still waits, as RFC 6455 allows, so that no number of pings costs memory.
func (c *conn) answerPing(payload []byte) {
	if c.pong.Swap(&payload) != nil {
		return
	}
	go func() {
		c.out.Lock()
		defer c.out.Unlock()
		c.send(ws.OpPong, *c.pong.Swap(nil))
	}()
}

// Close sends a close frame if the peer takes it in time, and ends any read or write.
func (c *conn) Close() error {
	defer time.AfterFunc(closePatience, func() { _ = c.socket.Close() }).Stop()
	c.out.Lock()
	defer c.out.Unlock()
	c.farewell.CompareAndSwap(nil, new(ws.NewCloseFrameBody(ws.StatusNormalClosure, "closed")))
	c.send(ws.OpClose, *c.farewell.Load())
	c.out.err = net.ErrClosed
	return c.Conn.Close()
}
