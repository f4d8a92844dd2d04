// These tests run the light client, and the commands built on it, against real nodes.
package light_test

import (
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

func TestMain(m *testing.M) { harness.Main(m) }

const chat = "/app/1/chat/proto"

func text(payload string) *messages.WakuMessage {
	return &messages.WakuMessage{ContentTopic: chat, Payload: []byte(payload)}
}

func dial(t testing.TB, address string, config client.Config) *client.Conn {
	t.Helper()
	conn, err := client.Dial(t.Context(), address, config)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, cause string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), cause) {
		t.Errorf("got error %v, want one that says %q", err, cause)
	}
}
