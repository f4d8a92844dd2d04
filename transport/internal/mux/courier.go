package mux

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

// MultistreamHeader begins a negotiation. Every libp2p peer answers it.
const MultistreamHeader = "\x13/multistream/1.0.0\n"

// Greeting returns the bytes that propose a protocol on a new stream. A peer
// that accepts it answers with the same bytes.
func Greeting(protocol string) []byte {
	greeting := binary.AppendUvarint([]byte(MultistreamHeader), uint64(len(protocol)+1))
	return append(append(greeting, protocol...), '\n')
}

// Parcel is data in two parts, so that many parcels can share a body.
// Neither part may change once it is sent.
type Parcel struct {
	Head, Body []byte
	// Ticket is the sender's own, to know the parcel by.
	Ticket uint64
}

func (p Parcel) size() int { return len(p.Head) + len(p.Body) }

// Courier sends each parcel on a stream of its own: opening, greeting, parcel
// and close go out together, and the connection's reader checks the answers.
type Courier struct {
	conn       *Conn
	greeting   []byte
	lost, read func(Parcel)
	// posts are the streams that the peer has not finished with, oldest first.
	posts []post
	// accepted is set once the peer has echoed a greeting.
	accepted bool
	// trouble is an error for the next call of Send.
	trouble error
	// lastClosed is the newest stream that the peer closed, if it ever did.
	lastClosed streamID
	grace      time.Duration
	flow       flow
	// inPieces is the stream of the parcel that Send is part-way through, if any.
	inPieces *Stream
}

// NewCourier returns a courier that lasts as long as the connection. It calls
// lost, which must neither block nor use the connection, for each parcel that
// was reported as sent and that the peer then turned down, and read likewise
// for each whose stream the peer has closed.
func (c *Conn) NewCourier(protocol string, lost, read func(Parcel)) *Courier {
	courier := &Courier{conn: c, greeting: Greeting(protocol), lost: lost, read: read, grace: firstGrace}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.couriers = append(c.couriers, courier)
	return courier
}

// Send is like Stream.Send, and keeps at most window streams unfinished. Calls
// must not overlap.
func (k *Courier) Send(parcels []Parcel, window int) (int, error) {
	c := k.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := k.await(window); err != nil {
		return 0, err
	}
	c.catchUp()
	ends := make([]Position, 0, usualBatch)
	for _, parcel := range parcels {
		size := len(k.greeting) + parcel.size()
		if !k.accepted || len(k.posts) >= window || size > maxWhole || c.admits(&k.flow, size) < size {
			break
		}
		id, err := k.open(parcel)
		if err != nil {
			break
		}
		c.queue(frame{id: id, flags: flagOpen}, parcel.Body, k.greeting, parcel.Head)
		c.charge(&k.flow, size)
		ends = append(ends, c.total)
		// go-yamux would act on a close in the data's frame before it stores the data.
		c.queue(frame{id: id, flags: flagClose}, nil)
	}
	if len(ends) == 0 && len(parcels) > 0 {
		end, err := k.postInPieces(parcels[0])
		if err != nil {
			return 0, err
		}
		ends = append(ends, end)
	}
	return c.dispatch(ends)
}

func (k *Courier) open(parcel Parcel) (streamID, error) {
	id, err := k.conn.nextID()
	if err == nil {
		k.posts = append(k.posts, post{id: id, parcel: parcel, position: k.conn.total})
	}
	return id, err
}

// postInPieces sends a parcel that has to wait, on a stream that exists only for
// so long, and returns where it ends. Until the peer has accepted the protocol
// once, the parcel waits for its answer, so a refusal costs none.
func (k *Courier) postInPieces(parcel Parcel) (end Position, err error) {
	c := k.conn
	id, err := k.open(parcel)
	if err != nil {
		return 0, err
	}
	s := c.addStream(id)
	s.courier, s.readErr = k, errReadClosed
	k.inPieces = s
	defer func() { k.inPieces = nil }()
	s.credit -= int64(len(k.greeting))
	c.queue(frame{id: id, flags: flagOpen}, k.greeting)
	if !k.accepted {
		c.flushSoon()
		err = k.awaitAcceptance()
	}
	if err == nil {
		end, err = s.writeInPieces(&k.flow, parcel)
	}
	if err == nil {
		c.queue(frame{id: id, flags: flagClose}, nil)
		s.writeErr = errWriteClosed
		s.settle()
		if i := k.find(id); i >= 0 {
			k.posts[i].graceFrom = c.age() // The peer's time to read it begins only now.
		}
		return end, nil
	}
	// A peer that closes its side and reads no further will not take the parcel later either.
	_, reset := errors.AsType[*network.StreamError](err)
	turnedDown := reset || errors.Is(err, ErrStalled) && k.find(id) < 0
	s.reset(network.StreamNoError)
	k.posts = slices.DeleteFunc(k.posts, func(p post) bool { return p.id == id })
	if turnedDown {
		k.lost(parcel)
		return end, nil
	}
	return 0, err
}

// await waits for room in the window.
func (k *Courier) await(window int) error {
	c := k.conn
	var deadline time.Time
	for {
		if err := k.failure(); err != nil {
			return err
		}
		var nextReclaim time.Duration
		if len(k.posts) >= window {
			nextReclaim = k.reclaim()
		}
		if len(k.posts) < window {
			return nil
		}
		if deadline.IsZero() {
			deadline = c.answerDue()
		}
		c.flushSoon()
		if wake := c.born.Add(nextReclaim); nextReclaim > 0 && wake.Before(deadline) {
			c.await(&c.progress, wake)
		} else if !c.await(&c.progress, deadline) {
			return ErrStalled
		}
	}
}

func (k *Courier) awaitAcceptance() error {
	for deadline := k.conn.answerDue(); ; {
		if err := k.failure(); err != nil {
			return err
		}
		if len(k.posts) == 0 || k.posts[0].echoed == len(k.greeting) { // It may have closed its side too.
			return nil
		}
		if !k.conn.await(&k.conn.progress, deadline) {
			return ErrStalled
		}
	}
}

func (k *Courier) failure() error {
	if k.conn.err != nil {
		return k.conn.err
	}
	err := k.trouble
	k.trouble = nil
	return err
}
