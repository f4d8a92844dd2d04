package socket

import (
	"io"
	"net"

	pool "github.com/libp2p/go-buffer-pool"
)

const (
	// heldReadAhead is small, since a plain read holds its buffer while it waits.
	heldReadAhead = 4 << 10
	// maxCopied fills one TLS record.
	maxCopied = 16 << 10
)

// plainCalls uses a connection's own methods.
type plainCalls struct{ conn net.Conn }

func (c plainCalls) read() ([]byte, error) {
	buffer := pool.Get(heldReadAhead)
	n, err := io.ReadAtLeast(c.conn, buffer, 1)
	if err != nil {
		pool.Put(buffer)
		return nil, err
	}
	return buffer[:n], nil
}

func (c plainCalls) write(head, body []byte) (int, error) { return writeCopied(c.conn, head, body) }

// writeCopied joins the head to the beginning of the body, in a buffer.
func writeCopied(w io.Writer, head, body []byte) (int, error) {
	if len(head) == 0 {
		return w.Write(body)
	}
	joined := pool.Get(min(len(head)+len(body), maxCopied))
	copied := copy(joined[copy(joined, head):], body)
	written, err := w.Write(joined)
	pool.Put(joined)
	if err != nil || copied == len(body) {
		return written, err
	}
	rest, err := w.Write(body[copied:])
	return written + rest, err
}
