package wsconn

import (
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/gobwas/ws"

	"github.com/wakurouter/wakurouter/transport/internal/socket"
)

// reader passes a frame's payload on as it comes, so that its stated size reserves nothing.
type reader struct {
	sync.Mutex
	// left is what has yet to come of the frame's payload, and offset the place in its mask.
	left   int64
	offset int
	mask   [4]byte
	// fragmented holds from a message's first frame until its last.
	fragmented bool
	head       [ws.MaxHeaderSize]byte
	// err lasts, since a header may have been read in part.
	err error
}

// Read returns io.EOF only after the peer has closed in the ordinary way.
func (c *conn) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	in := &c.in
	in.Lock()
	defer in.Unlock()
	for in.err == nil && in.left == 0 {
		in.err = c.nextFrame()
	}
	if in.err != nil {
		return 0, in.err
	}
	n, err := c.Conn.Read(p[:min(int64(len(p)), in.left)])
	ws.Cipher(p[:n], in.mask, in.offset)
	in.left, in.offset, in.err = in.left-int64(n), (in.offset+n)%len(in.mask), cutShort(err)
	return n, in.err
}

// Await implements socket.Awaiter. Under TLS it cannot know what has come, and returns at once.
func (c *conn) Await() error {
	if below, can := c.Conn.(socket.Awaiter); can {
		return cutShort(below.Await())
	}
	return nil
}

// nextFrame reads the header of a data frame, or the whole of a control frame.
func (c *conn) nextFrame() error {
	in := &c.in
	header, err := ws.ReadHeaderBuffer(c.Conn, in.head[:])
	if errors.Is(err, ws.ErrHeaderLengthMSB) {
		return c.refuse(err)
	} else if err != nil {
		return cutShort(err)
	}
	state := ws.StateServerSide
	if in.fragmented {
		state |= ws.StateFragmented
	}
	if err := ws.CheckHeader(header, state); err != nil {
		return c.refuse(err)
	}
	if header.OpCode.IsControl() {
		return c.control(header)
	}
	in.left, in.offset, in.mask, in.fragmented = header.Length, 0, header.Mask, !header.Fin
	return nil
}

func (c *conn) control(header ws.Header) error {
	payload := make([]byte, header.Length) // CheckHeader allows 125 bytes.
	if _, err := io.ReadFull(c.Conn, payload); err != nil {
		return cutShort(err)
	}
	ws.Cipher(payload, header.Mask, 0)
	switch header.OpCode {
	case ws.OpPing:
		c.answerPing(payload)
	case ws.OpClose:
		return c.closedByPeer(payload)
	}
	return nil
}

// closedByPeer has Close echo the peer's code.
func (c *conn) closedByPeer(payload []byte) error {
	const codeSize = 2
	if len(payload) < codeSize {
		c.farewell.Store(new([]byte))
		return io.EOF
	}
	code, reason := ws.ParseCloseFrameData(payload)
	if err := checkClose(code, reason); err != nil {
		return c.refuse(err)
	}
	c.farewell.Store(new(payload[:codeSize]))
	if code == ws.StatusNormalClosure {
		return io.EOF
	}
	return fmt.Errorf("the peer closed its WebSocket with code %d", code)
}

// checkClose adds to the library's check the highest code, and those registered since RFC 6455.
func checkClose(code ws.StatusCode, reason string) error {
	const serviceRestart, badGateway = 1012, 1014
	switch {
	case code > ws.StatusRangePrivate.Max:
		return ws.ErrProtocolStatusCodeUnknown
	case code >= serviceRestart && code <= badGateway:
		code = ws.StatusGoingAway
	}
	return ws.CheckCloseFrameData(code, reason)
}

// refuse has Close tell the peer which rule it broke.
func (c *conn) refuse(cause error) error {
	c.farewell.Store(new(ws.NewCloseFrameBody(ws.StatusProtocolError, cause.Error())))
	return fmt.Errorf("bad WebSocket frame: %w", cause)
}

// cutShort tells the end of the socket from that of the WebSocket.
func cutShort(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
