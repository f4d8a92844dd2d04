package mux

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

const (
	multistreamHeader = "\x13/multistream/1.0.0\n"

	// A stream that the peer has accepted and left open is reset after
	// firstGrace, or after laterGrace once that is known to be the peer's way.
	firstGrace = time.Second
	laterGrace = 20 * time.Millisecond
)

// Greeting returns the bytes that propose a protocol on a new stream. A peer
// that accepts it answers with the same bytes.
func Greeting(protocol string) []byte {
	greeting := binary.AppendUvarint([]byte(multistreamHeader), uint64(len(protocol)+1))
	return append(append(greeting, protocol...), '\n')
}

// Parcel is data in two parts, so that many parcels can share a body.
// Neither part may change once it is sent.
type Parcel struct{ Head, Body []byte }

func (p Parcel) size() int { return len(p.Head) + len(p.Body) }

// Courier sends each parcel on a stream of its own: opening, greeting, parcel
// and close go out together, and the connection's reader checks the answers.
type Courier struct {
	conn     *Conn
	greeting []byte
	lost     func()
	// posts are the streams that the peer has not finished with, oldest first.
	posts []post
	// accepted is set once the peer has echoed a greeting.
	accepted bool
	// trouble is an error for the next call of Send.
	trouble error
	// lastClosed is the newest stream that the peer closed, if it ever did.
	lastClosed streamID
	grace      time.Duration
}

type post struct {
	id streamID
	// echoed counts the bytes of the greeting that came back.
	echoed int
	// acceptedAt is the connection's age when the last of them came.
	acceptedAt time.Duration
}

// NewCourier returns a courier that lasts as long as the connection. It calls
// lost, which must neither block nor use the connection, for each parcel that
// was reported as sent and that the peer then turned down.
func (c *Conn) NewCourier(protocol string, lost func()) *Courier {
	courier := &Courier{conn: c, greeting: Greeting(protocol), lost: lost, grace: firstGrace}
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
	ends := make([]int64, 0, usualBatch)
	for _, parcel := range parcels {
		if len(ends) > 0 && (len(k.posts) >= window || c.outbox.size >= outboxRoom) {
			break
		}
		id, err := k.post(parcel)
		if err != nil && len(ends) == 0 {
			return 0, err
		} else if err != nil {
			break
		}
		ends = append(ends, c.total)
		// go-yamux would act on a close in the data's frame before it stores the data.
		c.queue(frame{id: id, flags: flagClose}, nil)
	}
	return c.dispatch(ends)
}

// PeerCloses reports whether the peer has ever closed one of the streams.
func (k *Courier) PeerCloses() bool {
	k.conn.mu.Lock()
	defer k.conn.mu.Unlock()
	return k.lastClosed != 0
}

// post opens a stream and queues a parcel on it. Until the peer has accepted
// the protocol once, the parcel waits for its answer, so a refusal costs none.
func (k *Courier) post(parcel Parcel) (streamID, error) {
	c := k.conn
	if size := len(k.greeting) + parcel.size(); size > initialCredit {
		return 0, fmt.Errorf("a parcel of %d bytes is over a new stream's window", size)
	}
	id, err := c.nextID()
	if err != nil {
		return 0, err
	}
	k.posts = append(k.posts, post{id: id})
	if k.accepted {
		c.queue(frame{id: id, flags: flagOpen}, parcel.Body, k.greeting, parcel.Head)
		return id, nil
	}
	c.queue(frame{id: id, flags: flagOpen}, k.greeting)
	c.flushSoon()
	if err := k.awaitAcceptance(); err != nil {
		c.signal(frame{id: id, flags: flagReset})
		k.posts = nil
		return 0, err
	}
	k.accepted = true
	c.queue(frame{id: id}, parcel.Body, parcel.Head)
	return id, nil
}

// await waits for room in the window and in the outbox.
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
		if len(k.posts) < window && c.outbox.size < outboxRoom {
			return nil
		}
		if deadline.IsZero() {
			deadline = time.Now().Add(c.writeTimeout)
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
	for deadline := time.Now().Add(k.conn.writeTimeout); ; {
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

// reclaim resets the streams that the peer will never close, as js-libp2p does
// not, and returns the age at which the next is due, or zero. A reset that
// follows our close leaves the peer its data. A peer that does close streams is
// merely slow with those after the last it closed, and is waited for.
func (k *Courier) reclaim() (next time.Duration) {
	now, grace := k.conn.age(), k.grace
	k.posts = slices.DeleteFunc(k.posts, func(p post) bool {
		if p.echoed < len(k.greeting) || (k.lastClosed != 0 && p.id > k.lastClosed) {
			return false
		}
		if due := p.acceptedAt + grace; now < due {
			if next == 0 || due < next {
				next = due
			}
			return false
		}
		if k.lastClosed == 0 {
			k.grace = laterGrace
		}
		k.conn.queue(frame{id: p.id, flags: flagReset}, nil)
		return true
	})
	return next
}

// Finish waits until the peer is done with every parcel, or the deadline.
func (k *Courier) Finish(deadline time.Time) {
	c := k.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	for inTime := true; inTime && c.err == nil && len(k.posts) > 0; {
		inTime = c.await(&c.progress, deadline)
	}
}

// handle acts on a frame from the peer, if it is for one of the posts.
func (k *Courier) handle(f frame, payload []byte) {
	i := slices.IndexFunc(k.posts, func(p post) bool { return p.id == f.id })
	if i < 0 {
		return
	}
	p := &k.posts[i]
	awaited := k.greeting[p.echoed:]
	payload = payload[:min(len(payload), len(awaited))]
	agrees := bytes.HasPrefix(awaited, payload)
	accepted := agrees && len(payload) == len(awaited)
	p.echoed += len(payload)
	if accepted && len(payload) > 0 {
		p.acceptedAt = k.conn.heard
		k.conn.progress.Broadcast()
	}
	switch {
	case agrees && f.flags&(flagClose|flagReset) == 0:
		return
	case accepted && f.flags&flagReset == 0:
		k.lastClosed, k.grace = max(k.lastClosed, f.id), firstGrace
	case !k.accepted:
		k.trouble = ErrRefused // Send is waiting, and has not sent the parcel.
	default:
		k.lost()
		if !agrees {
			k.trouble = ErrRefused
		} else if f.value == uint32(network.StreamResourceLimitExceeded) {
			k.trouble = ErrStalled
		}
	}
	k.posts = slices.Delete(k.posts, i, i+1)
	k.conn.progress.Broadcast()
}
