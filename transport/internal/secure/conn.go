package secure

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"sync"

	"github.com/flynn/noise"
	pool "github.com/libp2p/go-buffer-pool"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/wakurouter/wakurouter/transport/internal/socket"
)

// A message is its length, and then that many bytes, of which the last are the tag.
const (
	lengthSize   = 2
	tagSize      = 16
	maxPlaintext = noise.MaxMsgLen - tagSize
)

// conn holds a buffer only while a message is on its way through.
type conn struct {
	net.Conn
	local, remote peer.ID
	remoteKey     crypto.PubKey
	muxer         protocol.ID
	in, out       direction

	// These belong to in. The plaintext is from the pool, and goes back once all of it is taken.
	length    [lengthSize]byte
	plaintext []byte
	taken     int
}

type direction struct {
	sync.Mutex
	cipher *noise.CipherState
	// err lasts, since the two ends no longer agree on where the next message begins, or on its nonce.
	err error
}

func (c *conn) LocalPeer() peer.ID             { return c.local }
func (c *conn) RemotePeer() peer.ID            { return c.remote }
func (c *conn) RemotePublicKey() crypto.PubKey { return c.remoteKey }

func (c *conn) ConnState() network.ConnectionState {
	return network.ConnectionState{StreamMultiplexer: c.muxer, UsedEarlyMuxerNegotiation: c.muxer != ""}
}

func (c *conn) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	c.in.Lock()
	defer c.in.Unlock()
	for c.in.err == nil && c.plaintext == nil {
		if below, can := c.Conn.(socket.Awaiter); can {
			c.in.err = below.Await()
		}
		if c.in.err == nil {
			c.in.err = c.receive()
		}
	}
	if c.in.err != nil {
		return 0, c.in.err
	}
	n := copy(p, c.plaintext[c.taken:])
	if c.taken += n; c.taken == len(c.plaintext) {
		pool.Put(c.plaintext)
		c.plaintext, c.taken = nil, 0
	}
	return n, nil
}

// receive decrypts the next message, and keeps it unless it is empty.
func (c *conn) receive() error {
	message, err := c.readMessage()
	if err != nil {
		return err
	}
	plaintext, err := c.in.cipher.Decrypt(message[:0], nil, message)
	if len(plaintext) == 0 {
		pool.Put(message)
		return err
	}
	c.plaintext = plaintext
	return nil
}

// readMessage returns a buffer from the pool.
func (c *conn) readMessage() ([]byte, error) {
	if _, err := io.ReadFull(c.Conn, c.length[:]); err != nil {
		return nil, err
	}
	message := pool.Get(int(binary.BigEndian.Uint16(c.length[:])))
	if _, err := io.ReadFull(c.Conn, message); err != nil {
		pool.Put(message)
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return nil, err
	}
	return message, nil
}

// Write counts only whole messages as written, since the peer can use no part of one.
func (c *conn) Write(p []byte) (written int, err error) {
	c.out.Lock()
	defer c.out.Unlock()
	for c.out.err == nil && written < len(p) {
		part := p[written:min(written+maxPlaintext, len(p))]
		if c.out.err = c.send(part); c.out.err == nil {
			written += len(part)
		}
	}
	return written, c.out.err
}

func (c *conn) send(plaintext []byte) error {
	buffer := pool.Get(lengthSize + len(plaintext) + tagSize)
	defer pool.Put(buffer)
	message, err := c.out.cipher.Encrypt(buffer[:lengthSize], nil, plaintext)
	if err != nil {
		return err
	}
	return c.writeMessage(message)
}

// writeMessage fills in the length, for which the message has left room.
func (c *conn) writeMessage(message []byte) error {
	binary.BigEndian.PutUint16(message, uint16(len(message)-lengthSize))
	_, err := c.Conn.Write(message)
	return err
}
