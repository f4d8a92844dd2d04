package mux

import (
	pool "github.com/libp2p/go-buffer-pool"
)

const (
	// maxWrite makes a Noise message of 32 KiB. A write that is stuck holds that
	// message and its plaintext, and nothing else of a shared body.
	maxWrite = 32<<10 - 18
	// maxHeader is room for the header of any frame.
	maxHeader = 32
	// leastOutbox fits the frames of a few pushes, bodies aside.
	leastOutbox = 512
)

// outbox is the bytes that wait for the socket. An empty one has no buffer.
type outbox struct {
	own    []byte
	shared []sharedPart
	size   int
}

// sharedPart is bytes that nobody changes, which go in before own[at].
type sharedPart struct {
	at    int
	bytes []byte
}

// add appends a frame, whose payload is a copy of the parts and then shared itself.
func (o *outbox) add(framing framing, f frame, shared []byte, parts ...[]byte) {
	copied := 0
	for _, part := range parts {
		copied += len(part)
	}
	f.size = copied + len(shared)
	before := len(o.own)
	if need := before + maxHeader + copied; need > cap(o.own) {
		grown := pool.Get(max(need, leastOutbox))[:before]
		copy(grown, o.own)
		pool.Put(o.own)
		o.own = grown
	}
	o.own = framing.appendHeader(o.own, f)
	for _, part := range parts {
		o.own = append(o.own, part...)
	}
	if len(shared) > 0 {
		o.shared = append(o.shared, sharedPart{len(o.own), shared})
	}
	o.size += len(o.own) - before + len(shared)
}

// drain passes the bytes to write, maxWrite at a time, until it returns false.
// It leaves the outbox empty.
func (o *outbox) drain(write func([]byte) bool) {
	buffer := pool.Get(min(o.size, maxWrite))
	filled, ok := 0, true
	gather := func(bytes []byte) {
		for ok && len(bytes) > 0 {
			n := copy(buffer[filled:], bytes)
			bytes, filled, o.size = bytes[n:], filled+n, o.size-n
			if filled == len(buffer) || o.size == 0 {
				ok, filled = write(buffer[:filled]), 0
			}
		}
	}
	from := 0
	for _, part := range o.shared {
		gather(o.own[from:part.at])
		gather(part.bytes)
		from = part.at
	}
	gather(o.own[from:])
	pool.Put(buffer)
	pool.Put(o.own)
	clear(o.shared)
	*o = outbox{shared: o.shared[:0]}
}
