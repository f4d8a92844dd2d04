package secure

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"testing"
	"testing/iotest"
	"time"
)

func TestNothingIsReadAfterABadMessage(t *testing.T) {
	spoilers := map[string]func(first, second, third []byte) []byte{
		"repeated":     func(first, second, _ []byte) []byte { return slices.Concat(first, second) },
		"left out":     func(_, _, third []byte) []byte { return third },
		"out of order": func(_, second, third []byte) []byte { return slices.Concat(third, second) },
		"with no tag":  func(_, second, _ []byte) []byte { return slices.Concat(withLength(nil), second) },
		"the largest":  func(_, second, _ []byte) []byte { return slices.Concat(withLength(make([]byte, 65535)), second) },
	}
	for at := range lengthSize + len("two") + tagSize {
		spoilers[fmt.Sprint("changed at ", at)] = func(_, second, third []byte) []byte {
			second[at] ^= 1
			return slices.Concat(second, third)
		}
		if at > 0 {
			spoilers[fmt.Sprint("cut at ", at)] = func(_, second, _ []byte) []byte { return second[:at] }
		}
	}
	node := newNode()
	for name, spoil := range spoilers {
		c := newCaller(t, node, "")
		secured, first := c.shake().conn, c.seal("one")
		go c.sendLast(first, spoil(first, c.seal("two"), c.seal("three")))
		text, err := io.ReadAll(secured)
		if n, again := secured.Read(make([]byte, 9)); string(text) != "one" || err == nil || n > 0 || again == nil {
			t.Errorf("%s: read %q (%v), and then %d bytes (%v)", name, text, err, n, again)
		}
	}
}

func TestAMessageIsHeldOnlyUntilItIsRead(t *testing.T) {
	c := newCaller(t, newNode(), "")
	secured := c.shake().conn
	go c.sendLast(c.seal("read in "), c.seal("pieces of any size"))
	if err := iotest.TestReader(secured, []byte("read in pieces of any size")); err != nil {
		t.Error(err)
	}
	if secured.(*conn).plaintext != nil {
		t.Error("the buffer is still held")
	}
}

func TestAWriteCountsWholeMessagesAndItsFailureLasts(t *testing.T) {
	c := newCaller(t, newNode(), "")
	secured := c.shake().conn
	go func() {
		_, _ = io.CopyN(io.Discard, c, lengthSize+maxPlaintext+tagSize+100)
		_ = secured.SetWriteDeadline(time.Unix(1, 0))
	}()
	if n, err := secured.Write(make([]byte, 2*maxPlaintext)); n != maxPlaintext || err == nil {
		t.Errorf("wrote %d: %v", n, err)
	}
	_ = secured.SetWriteDeadline(time.Time{})
	go func() { _, _ = io.Copy(io.Discard, c) }()
	if n, err := secured.Write([]byte("more")); n != 0 || err == nil {
		t.Errorf("wrote %d after half a message: %v", n, err)
	}
}

// The peer can decrypt only if each message has the next nonce, and leaves in that order.
func TestConcurrentWritesTakeTurns(t *testing.T) {
	const writers = 8
	c := newCaller(t, newNode(), "")
	secured := c.shake().conn
	for i := range byte(writers) {
		go func() { _, _ = secured.Write(bytes.Repeat([]byte{i}, maxPlaintext+1)) }()
	}
	for range writers {
		var got []byte
		for range 2 {
			got = must(c.in.Decrypt(got, nil, c.readMessage()))
		}
		if same := bytes.Count(got, got[:1]); same != maxPlaintext+1 {
			t.Fatalf("only %d of %d bytes are from one write", same, len(got))
		}
	}
}
