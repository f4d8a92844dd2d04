package test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/mail"
)

const mailChat = "/waku/1/0x1a2b3c4d/rfc26"

func dialMail(t *testing.T, url string, config mail.ClientConfig) *mail.Client {
	t.Helper()
	client, err := mail.Dial(t.Context(), url, config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func postMail(t *testing.T, client *mail.Client, data string) {
	t.Helper()
	if _, err := client.Post(t.Context(), mail.Topic{0x1a, 0x2b, 0x3c, 0x4d}, []byte(data), time.Minute); err != nil {
		t.Fatal(err)
	}
}

// wantHistoryCommand checks the payloads that `history` prints, in any order.
func wantHistoryCommand(t *testing.T, want []string, args ...string) {
	t.Helper()
	command := harness.Run(t, append([]string{"history", "--json"}, args...)...)
	if code := command.Wait(t); code != 0 {
		t.Fatalf("history exited with %d: %s", code, command.Stderr())
	}
	var got []string
	for line := range strings.Lines(command.Stdout()) {
		var message struct{ Payload []byte }
		if err := json.Unmarshal([]byte(line), &message); err != nil {
			t.Fatal(err)
		}
		got = append(got, string(message.Payload))
	}
	if slices.Sort(got); !slices.Equal(got, want) {
		t.Errorf("history printed %q, want %q", got, want)
	}
}

func TestMailConfirmedSurvivesAKillInADirectoryThatHeldOnlyV2(t *testing.T) {
	t.Parallel()
	before := harness.Serve(t)
	rawPublish(t, harness.Connect(t, before.TCP), rawShard0, rawMessage(rawChat, "v2"))
	before.Terminate(t)

	password := filepath.Join(t.TempDir(), "password")
	if err := os.WriteFile(password, []byte("\ufeffopen sesame\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	flags := []string{"--data-dir", before.DataDir, "--mail-listen", "127.0.0.1:0", "--mail-password-file", password}
	node := harness.Serve(t, flags...)
	poster := dialMail(t, node.Enode, mail.ClientConfig{})
	var posted []string
	for i := range 30 {
		posted = append(posted, fmt.Sprintf("%02d", i))
		postMail(t, poster, posted[i])
	}
	node.Kill()

	node = harness.Serve(t, flags...)
	wantHistoryCommand(t, posted, "--node", node.Enode, "--mail-password", "open sesame", "--page-size", "7", "0x1a2b3c4d")
	wantHistoryCommand(t, []string{"v2"}, "--node", node.TCP)
	wrong := harness.Run(t, "history", "--node", node.Enode, "--mail-password", "open barley")
	if wrong.Wait(t) == 0 || wrong.Stdout() != "" || !strings.Contains(wrong.Stderr(), "key or password") {
		t.Errorf("a wrong password gave %q and %q", wrong.Stdout(), wrong.Stderr())
	}
}

func TestMailBridgeJoinsAFilterClientAndAV1Peer(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t, "--mail-listen", "127.0.0.1:0", "--mail-bridge")
	inV1 := make(chan mail.Envelope, 8)
	v1 := dialMail(t, node.Enode, mail.ClientConfig{Deliver: func(e mail.Envelope) { inV1 <- e }})
	v2 := harness.Connect(t, node.TCP, looping())
	rawFilter(t, v2, 200, rawSubscribe, messages.DefaultPubsubTopic, mailChat)

	postMail(t, v1, "from v1")
	wantPayloads(t, v2, "from v1")
	rawPublish(t, v2, messages.DefaultPubsubTopic, rawMessage(mailChat, "from v2").Uint(3, 1))
	if got := harness.Receive(t, inV1, "an envelope"); string(got.Data) != "from v2" {
		t.Errorf("v1 got %q", got.Data)
	}
	postMail(t, v1, "last")
	wantPayloads(t, v2, "from v2", "last")
}
