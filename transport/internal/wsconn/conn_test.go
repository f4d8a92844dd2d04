package wsconn

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
)

// The first byte of a frame, from RFC 6455.
const (
	final            = 0x80
	more, text, data = 0, 1, 2
	bye, ping, pong  = 8, 9, 10
)

func header(first byte, size uint64) []byte {
	switch {
	case size < 126:
		return []byte{first, byte(size)}
	case size < 1<<16:
		return binary.BigEndian.AppendUint16([]byte{first, 126}, uint16(size))
	}
	return binary.BigEndian.AppendUint64([]byte{first, 127}, size)
}

// bare is a frame as a server sends it, and masked as a client does.
func bare(first byte, payload string) []byte {
	return append(header(first, uint64(len(payload))), payload...)
}

func masked(first byte, payload string) []byte { return claiming(first, uint64(len(payload)), payload) }

func claiming(first byte, size uint64, payload string) []byte {
	mask := []byte{0x11, 0x22, 0x44, 0x88}
	frame := append(header(first, size), mask...)
	frame[1] |= 0x80
	for i, b := range []byte(payload) {
		frame = append(frame, b^mask[i%4])
	}
	return frame
}

// script is a peer that has sent all it will, in certain parts, and takes all that it is sent.
type script struct {
	net.Conn
	sent     io.Reader
	received bytes.Buffer
}

func (s *script) Read(p []byte) (int, error)  { return s.sent.Read(p) }
func (s *script) Write(p []byte) (int, error) { return s.received.Write(p) }
func (s *script) Close() error                { return nil }

func scripted(parts ...[]byte) (*conn, *script) {
	var readers []io.Reader
	for _, part := range parts {
		readers = append(readers, bytes.NewReader(part))
	}
	s := &script{sent: io.MultiReader(readers...)}
	return &conn{Conn: s, socket: s}, s
}

func piped(t *testing.T) (*conn, net.Conn) {
	ours, theirs := net.Pipe()
	t.Cleanup(func() { _ = theirs.Close() })
	return &conn{Conn: ours, socket: ours}, theirs
}

var (
	long = strings.Repeat("0123456789abc", 20)
	// talk has every kind of frame, and control frames within a message.
	talk = slices.Concat(
		masked(final|data, "whole "), masked(final|data, ""), masked(data, "in "), masked(final|ping, "there?"), masked(more, ""),
		masked(final|pong, "unasked"), masked(final|more, "parts "), masked(final|text, "\xff "), masked(final|data, long), masked(final|bye, "\x03\xe8"))
	said = "whole in parts \xff " + long
)

func TestFramesMayBeSplitAtAnyByte(t *testing.T) {
	splits := [][][]byte{slices.Collect(slices.Chunk(talk, 1))}
	for at := range talk {
		splits = append(splits, [][]byte{talk[:at], talk[at:]})
	}
	for _, parts := range splits {
		c, _ := scripted(parts...)
		if got, err := io.ReadAll(c); string(got) != said || err != nil {
			t.Fatalf("split at %d: read %q: %v", len(parts[0]), got, err)
		}
	}
	huge := strings.Repeat(long, 300)
	c, _ := scripted(masked(final|data, huge), talk)
	if err := iotest.TestReader(c, []byte(huge+said)); err != nil {
		t.Errorf("%.200v", err)
	}
}

func TestASocketThatEndsAtAnyByteIsNoOrdinaryClose(t *testing.T) {
	for at := range talk {
		c, _ := scripted(talk[:at])
		if got, err := io.ReadAll(c); !strings.HasPrefix(said, string(got)) || !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Fatalf("cut at %d: read %q: %v", at, got, err)
		}
	}
}

func TestAFramesStatedSizeReservesNothing(t *testing.T) {
	c, _ := scripted(claiming(final|data, 1<<63-1, "a little"))
	if got, err := io.ReadAll(c); string(got) != "a little" || !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("read %q: %v", got, err)
	}
}

func TestABadFrameEndsTheConnectionWithAProtocolError(t *testing.T) {
	for name, bad := range map[string][]byte{
		"no mask":                bare(final|data, "x"),
		"compressed":             masked(final|0x40|data, "x"),
		"another reserved bit":   masked(final|0x10|data, "x"),
		"unknown kind of data":   masked(final|3, "x"),
		"unknown control":        masked(final|11, "x"),
		"continues nothing":      masked(final|more, "x"),
		"message within another": append(masked(data, ""), masked(final|data, "x")...),
		"ping in parts":          masked(ping, "x"),
		"long ping":              masked(final|ping, long[:126]),
		"huge close":             claiming(final|bye, 1<<62, ""),
		"negative size":          claiming(final|data, 1<<63, "x"),
		"reserved close code":    masked(final|bye, "\x03\xed"),
		"close code too high":    masked(final|bye, "\x13\x88"),
		"close reason not UTF-8": masked(final|bye, "\x03\xe8\xff"),
	} {
		c, peer := scripted(masked(final|data, "good"), bad, masked(final|data, "after"))
		got, err := io.ReadAll(c)
		if n, again := c.Read(make([]byte, 9)); string(got) != "good" || err == nil || n > 0 || again == nil {
			t.Errorf("%s: read %q (%v), and then %d bytes (%v)", name, got, err, n, again)
		}
		_ = c.Close()
		if answer := peer.received.Bytes(); len(answer) < 5 || !bytes.Equal(answer, bare(final|bye, "\x03\xea"+string(answer[4:]))) {
			t.Errorf("%s: the peer got %q", name, answer)
		}
	}
}

func TestACloseIsEchoedOnceAndIsTheLastFrame(t *testing.T) {
	for _, end := range []struct {
		sent     []byte
		answer   string
		ordinary bool
	}{
		{masked(final|bye, "\x03\xe8done"), "\x03\xe8", true},
		{masked(final|bye, ""), "", true},
		{masked(final|bye, "\x03\xe9tab closed"), "\x03\xe9", false},
		{masked(final|bye, "\x03\xf4proxy restarts"), "\x03\xf4", false},
		{masked(final|bye, "\x03\xf6"), "\x03\xf6", false},
		{masked(final|bye, "\x13\x87"), "\x13\x87", false},
		{nil, "\x03\xe8closed", false},
	} {
		c, peer := scripted(end.sent)
		if _, err := io.ReadAll(c); (err == nil) != end.ordinary {
			t.Errorf("%q: %v", end.answer, err)
		}
		_, _ = c.Close(), c.Close()
		if _, err := c.Write([]byte("late")); !errors.Is(err, net.ErrClosed) || !bytes.Equal(peer.received.Bytes(), bare(final|bye, end.answer)) {
			t.Errorf("%q: the peer got %q, and a late write %v", end.answer, peer.received.Bytes(), err)
		}
	}
}

// A browser drops what comes after its close, so that must not count as written.
func TestNothingIsWrittenOnceThePeerHasClosedOrBrokenARule(t *testing.T) {
	for _, last := range [][]byte{masked(final|bye, ""), masked(final|bye, "\x03\xe9"), bare(final|data, "no mask")} {
		c, peer := scripted(last)
		_, _ = io.ReadAll(c)
		if n, err := c.Write([]byte("late")); n != 0 || !errors.Is(err, net.ErrClosed) {
			t.Errorf("after %q: wrote %d: %v", last, n, err)
		}
		_ = c.Close()
		if got := peer.received.Bytes(); len(got) < 2 || !bytes.Equal(got, bare(final|bye, string(got[2:]))) {
			t.Errorf("after %q: the peer got %q, want only a close", last, got)
		}
	}
}

func TestEachWriteIsOneBinaryFrame(t *testing.T) {
	for _, size := range []int{0, 125, 126, 65535, 65536} {
		c, peer := scripted()
		payload := strings.Repeat(long, 300)[:size]
		if n, err := c.Write([]byte(payload)); n != size || err != nil || !bytes.Equal(peer.received.Bytes(), bare(final|data, payload)) {
			t.Errorf("wrote %d of %d (%v) as %.20q", n, size, err, peer.received.Bytes())
		}
	}
}

func expect(t *testing.T, from io.Reader, want []byte) {
	t.Helper()
	if got, err := io.ReadAll(io.LimitReader(from, int64(len(want)))); !bytes.Equal(got, want) {
		t.Fatalf("got %q (%v), want %q", got, err, want)
	}
}

func TestEachPingIsAnswered(t *testing.T) {
	c, peer := piped(t)
	go func() { _, _ = io.Copy(io.Discard, c) }()
	for _, payload := range []string{"", "again", long[:125]} {
		_, _ = peer.Write(masked(final|ping, payload))
		expect(t, peer, bare(final|pong, payload))
	}
}

func TestPingsDuringAStuckWriteHoldNothingUpAndGetOnePongAfterIt(t *testing.T) {
	c, peer := piped(t)
	stuck := bare(final|data, "stuck")
	go func() { _, _ = c.Write([]byte("stuck")) }()
	expect(t, peer, stuck[:1])
	go func() {
		_, _ = peer.Write(slices.Concat(bytes.Repeat(masked(final|ping, "early"), 1000), masked(final|ping, "last"), masked(final|data, "heard")))
	}()
	expect(t, c, []byte("heard"))
	expect(t, peer, append(stuck[1:], bare(final|pong, "last")...))
	go func() { _, _ = c.Write([]byte("next")) }()
	expect(t, peer, bare(final|data, "next"))
}

func TestCloseEndsAStuckWriteAndRead(t *testing.T) {
	c, peer := piped(t)
	ended := make(chan error, 2)
	go func() { _, err := c.Write([]byte("stuck")); ended <- err }()
	go func() { _, err := c.Read(make([]byte, 1)); ended <- err }()
	expect(t, peer, []byte{final | data})
	_ = c.Close()
	for range cap(ended) {
		if <-ended == nil {
			t.Error("a call succeeded")
		}
	}
	if rest, _ := io.ReadAll(peer); len(rest) > 0 {
		t.Errorf("%q followed a part of a frame", rest)
	}
}

func TestCloseDoesNotWaitForAPeerThatTakesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, peer := piped(t)
		_ = c.Close()
		if _, err := peer.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			t.Errorf("the socket is still open: %v", err)
		}
	})
}
