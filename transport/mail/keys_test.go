package mail

import (
	"encoding/hex"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
)

const inboxKey = "765df27c0765526f920ba742ff4b9452bb0064e016435ffccd81186aa6feaae8"

func TestKeyFromPasswordIsStatusGos(t *testing.T) {
	if got := hex.EncodeToString(KeyFromPassword("status-offline-inbox")); got != inboxKey {
		t.Errorf("got %s, want %s", got, inboxKey)
	}
}

func TestParseKey(t *testing.T) {
	for _, text := range []string{inboxKey, "0x" + inboxKey + "\n", "\ufeff0X" + strings.ToUpper(inboxKey) + " \r\n"} {
		if key, err := ParseKey(text); err != nil || hex.EncodeToString(key) != inboxKey {
			t.Errorf("%q gives %x, %v", text, key, err)
		}
	}
	for _, text := range []string{"", inboxKey[:62], inboxKey[:63] + "g"} {
		if _, err := ParseKey(text); err == nil || strings.Contains(err.Error(), inboxKey[:8]) {
			t.Errorf("%q gives the error %v", text, err)
		}
	}
}

func TestParseTopic(t *testing.T) {
	for _, text := range []string{"1a2b3c4d", " 0x1A2B3C4D\n", "/waku/1/0x1a2b3c4d/rfc26", "/waku/1/1a2b3c4d/proto"} {
		if topic, err := ParseTopic(text); err != nil || messages.MailContentTopic(topic) != "/waku/1/0x1a2b3c4d/rfc26" {
			t.Errorf("%q gives %x, %v", text, topic, err)
		}
	}
	for _, text := range []string{"", "chat", "/waku/1/0x112233/rfc26", "/waku/2/0x1a2b3c4d/rfc26", "/waku/1/0x1a2b3c4d", "0x1a2b3c4d5e"} {
		if topic, err := ParseTopic(text); err == nil {
			t.Errorf("%q gives %x", text, topic)
		}
	}
}

func FuzzParseTopicAndKey(f *testing.F) {
	f.Add("/waku/1/0x1a2b3c4d/rfc26")
	f.Add("0x" + inboxKey)
	f.Fuzz(func(t *testing.T, text string) {
		if topic, err := ParseTopic(text); err == nil && !strings.Contains(strings.ToLower(text), hex.EncodeToString(topic[:])) {
			t.Fatalf("%q gives the topic %x", text, topic)
		}
		if key, err := ParseKey(text); err == nil && len(key) != keySize {
			t.Fatalf("%q gives a key of %d bytes", text, len(key))
		}
	})
}
