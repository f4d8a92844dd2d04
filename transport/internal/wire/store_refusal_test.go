package wire

import (
	"testing"

	"github.com/wakurouter/wakurouter/messages"
)

func TestStoreReplyWithoutAResponseIsAnEmptyPageOnlyInBeta4(t *testing.T) {
	for dialect := StoreV3; dialect <= StoreBeta2November; dialect++ {
		_, _, err := StoreCall{Dialect: dialect, ID: "id", Query: &messages.Query{}}.Decode([]byte("\x0a\x02id"))
		if (err == nil) != (dialect == StoreBeta4) {
			t.Errorf("dialect %d: %v", dialect, err)
		}
	}
}

func TestStoreRefusalEchoesAnIDThatCanBeRead(t *testing.T) {
	tooLarge := messages.Failf(messages.Code_CODE_TOO_LARGE, "frame is too large")
	for protocolID, none := range map[string]string{StoreID: "", StoreBeta4ID: "N/A", StoreBeta3ID: "N/A"} {
		for _, c := range []struct {
			request string
			readErr error
			want    string
		}{
			{"\x0a\x02id\x12\x7fcut short", tooLarge, "id"},
			{"\x0a\x02id\xff\xff", nil, "id"},
			{"\x78\x01\x0a\x02id\x12", nil, "id"},
			{"\x0a\x05id", tooLarge, none},
			{"\x0a\x01\xff", nil, none},
			{"", tooLarge, none},
		} {
			reply, err := AnswerStore(protocolID, []byte(c.request), c.readErr, nil)
			var echo HistoryRPC // the id is field 1 in every dialect
			if err != nil || Decode(reply, &echo) != nil || echo.GetRequestId() != c.want {
				t.Errorf("%s, %q: got %q, %v, want the id %q", protocolID, c.request, reply, err, c.want)
			}
		}
	}
}
