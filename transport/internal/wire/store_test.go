package wire

import (
	"errors"
	"math"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

var storeDialects = map[string]StoreDialect{
	"v3": StoreV3, "beta4": StoreBeta4, "beta3": StoreBeta3, "april": StoreBeta2April, "november": StoreBeta2November,
}

const (
	storeSent     = 1_800_000_000_123_456_789
	storeReceived = 1_800_000_001_000_001_000
)

func storedEntry(payload string) *messages.Entry {
	message := &messages.WakuMessage{Payload: []byte(payload), ContentTopic: "/a/1/b/c", Timestamp: storeSent, Meta: []byte("m")}
	return messages.NewEntry("/p", message, storeReceived)
}

func marshal(t testing.TB, m proto.Message) []byte {
	t.Helper()
	encoded, err := proto.Marshal(m)
	if err != nil {
		t.Fatal(err)
	}
	return encoded
}

// exchange puts a call to a node that answers with page or failure. It returns
// the query that the node saw, and the reply or the reason for a reset.
func exchange(t testing.TB, call StoreCall, page *messages.Page, failure error) (seen *messages.Query, reply []byte, reset error) {
	t.Helper()
	request, err := call.Encode()
	if err != nil {
		t.Fatal(err)
	}
	reply, reset = AnswerStore(call.Dialect.ProtocolID(), request, nil, func(q *messages.Query) (*messages.Page, error) {
		seen = q
		return page, failure
	})
	return seen, reply, reset
}

func TestStoreCursorNamesTheLastEntryWalked(t *testing.T) {
	page := &messages.Page{Entries: []*messages.Entry{storedEntry("old"), storedEntry("new")}, Next: &messages.Cursor{}}
	for name, dialect := range storeDialects {
		for forward, last := range map[bool]*messages.Entry{false: page.Entries[0], true: page.Entries[1]} {
			call := StoreCall{Dialect: dialect, ID: "id", Query: &messages.Query{ContentTopics: []string{"/a/1/b/c"}, Forward: forward, Limit: 2}}
			_, reply, _ := exchange(t, call, page, nil)
			entries, next, err := call.Decode(reply)
			if err != nil || len(entries) != 2 || !proto.Equal(entries[1].Message, page.Entries[1].Message) {
				t.Fatalf("%s: got %v, %v", name, entries, err)
			}
			call.Cursor = next
			seen, _, _ := exchange(t, call, &messages.Page{}, nil)
			want := map[StoreDialect]*messages.Cursor{
				StoreV3:            {Hash: last.Hash},
				StoreBeta4:         {Digest: digestOf(last), Time: storeSent, ReceivedAt: storeReceived, PubsubTopic: "/p"},
				StoreBeta3:         {Digest: digestOf(last), Time: storeSent + 211, ReceivedAt: storeReceived, Tolerance: 999},
				StoreBeta2April:    {Digest: digestOf(last), Time: storeReceived},
				StoreBeta2November: {Hash: last.Hash},
			}[dialect]
			if !proto.Equal(seen.Cursor, want) || seen.Forward != forward || seen.Limit != 2 {
				t.Errorf("%s, forward %v: the node saw %v, want cursor %v", name, forward, seen, want)
			}
		}
	}
}

func TestStoreFailureIsNeverAnEmptyPage(t *testing.T) {
	const reset = messages.Code_CODE_UNSPECIFIED
	bad, cursor := messages.Code_CODE_BAD_REQUEST, messages.Code_CODE_INVALID_CURSOR
	busy, down := messages.Code_CODE_TOO_MANY_REQUESTS, messages.Code_CODE_UNAVAILABLE
	for code, wants := range map[messages.Code][5]messages.Code{
		bad:                          {bad, bad, bad, reset, reset},
		cursor:                       {cursor, bad, bad, reset, reset},
		messages.Code_CODE_FORBIDDEN: {bad, bad, bad, reset, reset},
		busy:                         {busy, busy, reset, reset, reset},
		down:                         {down, down, reset, reset, reset},
		messages.Code_CODE_INTERNAL:  {down, down, reset, reset, reset},
	} {
		for name, dialect := range storeDialects {
			call := StoreCall{Dialect: dialect, ID: "id", Query: &messages.Query{}}
			_, reply, err := exchange(t, call, nil, messages.Failf(code, "%v \xff", code))
			got := reset
			if err == nil {
				if _, _, err = call.Decode(reply); err == nil {
					t.Fatalf("%s: %v reads as success", name, code)
				}
				got = messages.AsFailure(err).Code
			}
			if got != wants[dialect] {
				t.Errorf("%s: %v arrives as %v, want %v", name, code, got, wants[dialect])
			}
		}
	}
}

// go-waku's beta4 client fails only on error 1 or on a request id that is not its own.
func TestStoreBeta4OverloadDisownsTheRequest(t *testing.T) {
	for _, failure := range []error{messages.Failf(messages.Code_CODE_TOO_MANY_REQUESTS, "slow down"), errors.New("disk failed")} {
		_, reply, _ := exchange(t, StoreCall{Dialect: StoreBeta4, ID: "id", Query: &messages.Query{}}, nil, failure)
		var rpc HistoryRPC
		if err := Decode(reply, &rpc); err != nil || rpc.GetRequestId() != "N/A" || rpc.Response == nil {
			t.Errorf("%v: got %v, %v", failure, &rpc, err)
		}
	}
}

func TestStorePageThatExpiredIsNotTheEnd(t *testing.T) {
	call := StoreCall{ID: "id", Query: &messages.Query{}}
	_, reply, _ := exchange(t, call, &messages.Page{Next: &messages.Cursor{}}, nil)
	if _, _, err := call.Decode(reply); messages.AsFailure(err).GetCode() != messages.Code_CODE_UNAVAILABLE {
		t.Errorf("got %v", err)
	}
}

func TestStoreShortPageLooksFullOnlyToJSWaku(t *testing.T) {
	const uuid = "9b1deb4d-3b7d-4bad-9bdd-2b0d7b3dcb6d"
	for _, c := range []struct {
		id   string
		next *messages.Cursor
		want int64
	}{{uuid, &messages.Cursor{}, 500}, {uuid, nil, 1}, {"9b1deb4d3b7d4bad9bdd", &messages.Cursor{}, 1}} {
		call := StoreCall{Dialect: StoreBeta4, ID: c.id, Query: &messages.Query{Limit: 500}}
		_, reply, _ := exchange(t, call, &messages.Page{Entries: []*messages.Entry{storedEntry("x")}, Next: c.next}, nil)
		var rpc HistoryRPC
		if err := Decode(reply, &rpc); err != nil || rpc.Response.Paging.GetPageSize() != c.want {
			t.Errorf("id %s, next %v: got %v, %v, want page size %d", c.id, c.next, &rpc, err, c.want)
		}
	}
}

func TestStoreRangeEdges(t *testing.T) {
	refused := [2]int64{-1, -1}
	for _, c := range []struct {
		layout layout
		query  proto.Message
		want   [2]int64
	}{
		{beta4{}, &Beta4Query{}, [2]int64{0, 0}},
		{beta4{}, &Beta4Query{Start: 5, End: 5}, [2]int64{5, 6}},
		{beta4{}, &Beta4Query{Start: -5, End: math.MaxInt64}, [2]int64{0, math.MaxInt64}},
		{beta4{}, &Beta4Query{Start: 6, End: 5}, refused},
		{beta4{}, &Beta4Query{End: -1}, refused},
		{beta4{}, &Beta4Query{Start: -9, End: -1}, refused},
		{beta4{}, &Beta3Query{StartSeconds: 5}, refused},
		{beta3{}, &Beta3Query{}, [2]int64{0, 0}},
		{beta3{}, &Beta3Query{StartSeconds: 5, EndSeconds: 5}, [2]int64{5e9 - 999, 5e9 + 1000}},
		{beta3{}, &Beta3Query{EndSeconds: 1e-12}, [2]int64{0, 1000}},
		{beta3{}, &Beta3Query{StartSeconds: math.Inf(-1), EndSeconds: math.Inf(1)}, [2]int64{0, math.MaxInt64}},
		{beta3{}, &Beta3Query{StartSeconds: 5.000001, EndSeconds: 5}, refused},
		{beta3{}, &Beta3Query{EndSeconds: -1}, refused},
		{beta3{}, &Beta3Query{EndSeconds: math.NaN()}, refused},
		{beta3{}, &Beta4Query{Start: 5}, refused},
	} {
		got := refused
		if query, _, err := c.layout.decodeQuery(marshal(t, c.query)); err == nil {
			got = [2]int64{query.Start, query.End}
		}
		if got != c.want {
			t.Errorf("%T reads {%v} as %v, want %v", c.layout, c.query, got, c.want)
		}
	}
}

func TestStoreCallRefusesWhatItsDialectCannotSay(t *testing.T) {
	hash := make([]byte, messages.HashSize)
	for _, call := range []StoreCall{
		{Dialect: StoreBeta4, Query: &messages.Query{Hashes: [][]byte{hash}}},
		{Dialect: StoreBeta3, Query: &messages.Query{Cursor: &messages.Cursor{Hash: hash}}},
		{Dialect: StoreBeta2April, Query: &messages.Query{Start: 1}},
		{Dialect: StoreBeta2November, Query: &messages.Query{End: 1}},
		{Dialect: StoreBeta2November, Query: &messages.Query{PubsubTopic: "/p"}},
		{Dialect: StoreV3, Query: &messages.Query{Start: 2, End: 1}},
	} {
		if _, err := call.Encode(); err == nil {
			t.Errorf("dialect %d encodes %v", call.Dialect, call.Query)
		}
	}
}

func TestStoreCallGuardsAgainstOtherNodes(t *testing.T) {
	entry := storedEntry("x")
	reply := marshal(t, &StoreResponse{
		RequestId: new("id"), StatusCode: new(uint32(200)), Cursor: entry.Hash,
		Items: []*StoreResponse_Item{{Hash: entry.Hash, Message: entry.Message}},
	})
	entries, next, err := StoreCall{ID: "id", Query: &messages.Query{End: storeSent}}.Decode(reply)
	if len(entries) != 0 || next == nil || err != nil {
		t.Errorf("a message at the end of the range: got %v, %x, %v", entries, next, err)
	}
	if _, _, err := (StoreCall{ID: "other", Query: &messages.Query{}}).Decode(reply); err == nil {
		t.Error("the reply to another request is taken")
	}
}

func addStoreSeeds(f *testing.F, replies bool) {
	page := &messages.Page{Entries: []*messages.Entry{storedEntry("x")}, Next: &messages.Cursor{}}
	for _, dialect := range storeDialects {
		call := StoreCall{Dialect: dialect, ID: "id", Query: &messages.Query{ContentTopics: []string{"/a/1/b/c"}}}
		_, seed, _ := exchange(f, call, page, nil)
		if !replies {
			_, call.Cursor, _ = call.Decode(seed)
			seed, _ = call.Encode()
		}
		f.Add(uint8(dialect), seed)
	}
}

func FuzzAnswerStore(f *testing.F) {
	addStoreSeeds(f, false)
	f.Fuzz(func(t *testing.T, number uint8, request []byte) {
		dialect := StoreDialect(int(number) % len(storeDialects))
		answered := false
		reply, err := AnswerStore(dialect.ProtocolID(), request, nil, func(q *messages.Query) (*messages.Page, error) {
			if q.Start < 0 || q.End < 0 || q.GetCursor().GetTime() < 0 {
				t.Errorf("negative time in %v", q)
			}
			err := q.Validate()
			answered = err == nil
			return &messages.Page{Entries: []*messages.Entry{storedEntry("x")}}, err
		})
		var echo HistoryRPC // the id is field 1 in every dialect
		_ = Decode(reply, &echo)
		if err == nil {
			_, _, err = StoreCall{Dialect: dialect, ID: echo.GetRequestId(), Query: &messages.Query{HashesOnly: true}}.Decode(reply)
		}
		if answered != (err == nil) {
			t.Errorf("the node answered: %v, but the client sees error %v", answered, err)
		}
	})
}

func FuzzStoreCallDecode(f *testing.F) {
	addStoreSeeds(f, true)
	f.Fuzz(func(t *testing.T, number uint8, reply []byte) {
		call := StoreCall{Dialect: StoreDialect(int(number) % len(storeDialects)), ID: "id", Query: &messages.Query{PubsubTopic: "/p"}}
		entries, _, _ := call.Decode(reply)
		for _, entry := range entries {
			if entry.Message == nil || len(entry.Hash) != messages.HashSize {
				t.Errorf("incomplete entry %v", entry)
			}
		}
	})
}
