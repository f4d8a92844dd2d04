package mail_test

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/crypto/ecies"
	"github.com/ethereum/go-ethereum/p2p"
	"github.com/ethereum/go-ethereum/p2p/enode"
	"github.com/ethereum/go-ethereum/rlp"

	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/transport/mail"
)

// ask is a request, before it is given a shape.
type ask struct {
	lower, upper, limit uint32
	bloom, cursor       []byte
	topics              []mail.Topic
}

// shape is one of the forms in which clients ask for history.
type shape struct {
	name string
	// asList says that the client reads Request Complete only as a list.
	asList, hasTopics bool
	packet            func(key []byte, a ask) any
}

func shapes() []shape {
	wide := func(n uint32) []byte { return binary.BigEndian.AppendUint32(nil, n) }
	return []shape{
		{"status-go", false, true, func(key []byte, a ask) any {
			return statusRequest(key, list{a.lower, a.upper, a.bloom, a.topics, a.limit, a.cursor, true})
		}},
		{"status-go unencrypted", false, true, func(_ []byte, a ask) any {
			return list{[]byte(rand.Text() + "000000"), a.lower, a.upper, a.limit, a.cursor, a.bloom, a.topics}
		}},
		{"status-go before 2020", false, false, func(key []byte, a ask) any {
			return statusRequest(key, list{a.lower, a.upper, a.bloom, a.limit, a.cursor, false})
		}},
		{"Nim", true, false, func(key []byte, a ask) any {
			return nimRequest(key, list{a.lower, a.upper, a.bloom, a.limit, a.cursor})
		}},
		{"spec 11 to the letter", true, false, func(key []byte, a ask) any {
			payload := list{wide(a.lower), wide(a.upper), a.bloom, wide(a.limit)}
			if len(a.cursor) > 0 {
				payload = append(payload, a.cursor)
			}
			return statusRequest(key, payload)
		}},
		{"spec 8", true, true, func(key []byte, a ask) any {
			return statusRequest(key, list{a.lower, a.upper, a.bloom, a.limit, a.cursor, a.topics})
		}},
	}
}

func statusShape() shape { return shapes()[0] }
func plainShape() shape  { return shapes()[1] }

// request sends a request, and returns the id that its answer must bear.
func (p *rawPeer) request(s shape, key []byte, a ask) common.Hash {
	p.t.Helper()
	packet := s.packet(key, a)
	p.send(requestCode, packet)
	if plain, ok := packet.(list); ok {
		return common.Hash(plain[0].([]byte))
	}
	return crypto.Keccak256Hash(encode(packet))
}

func (p *rawPeer) page(s shape, a ask) answer {
	p.t.Helper()
	id := p.request(s, secret(), a)
	got := p.answer(s.asList)
	var last common.Hash
	if len(got.envelopes) > 0 {
		last = crypto.Keccak256Hash(encode(got.envelopes[len(got.envelopes)-1]))
	}
	if got.id != id || got.last != last || got.failure != "" {
		p.t.Fatalf("completed with id %x, last %x, failure %q; want id %x, last %x", got.id, got.last, got.failure, id, last)
	}
	return got
}

func (p *rawPeer) pages(s shape, a ask) (envelopes []mail.Envelope, pages int) {
	p.t.Helper()
	for {
		got := p.page(s, a)
		envelopes, pages = append(envelopes, got.envelopes...), pages+1
		if a.cursor = got.cursor; len(a.cursor) == 0 {
			return envelopes, pages
		}
	}
}

func TestEveryShapeOfRequestPagesThroughHistory(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{Key: secret(), AllowUnencrypted: true})
	base := now() - 100
	var all, inRange []mail.Envelope
	for i := range uint32(40) {
		sent := base + i/4 // several to a second, so that pages end inside one
		all = append(all, envelopeAt(sent, chat, 50), envelopeAt(sent, news, 50))
		if sent >= base+2 && sent <= base+7 {
			inRange = append(inRange, all[len(all)-2])
		}
	}
	join(t, n.URL(), noTopics()).post(all...)

	for _, s := range shapes() {
		t.Run(s.name, func(t *testing.T) {
			old := greeting{uncompressed: true, capabilities: []p2p.Cap{{Name: "waku", Version: 0}}}
			for _, p := range []*rawPeer{join(t, n.URL()), connect(t, n.URL(), old).greet(list{uint(0), list{}})} {
				asks := []ask{{lower: base + 2, upper: base + 7, limit: 7, bloom: goBloom(chat)}}
				if s.hasTopics { // which win over the bloom filter
					asks = append(asks,
						ask{lower: base + 2, upper: base + 7, limit: 7, topics: []mail.Topic{chat}},
						ask{lower: base + 2, upper: base + 7, limit: 7, topics: []mail.Topic{chat}, bloom: goBloom(news)})
				}
				for _, a := range asks {
					got, pages := p.pages(s, a)
					wantEnvelopes(t, got, inOrder(inRange))
					if pages != 4 {
						t.Errorf("24 envelopes came in %d pages of 7", pages)
					}
				}
				wantEnvelopes(t, p.page(s, ask{bloom: fullBloom()}).envelopes, inOrder(all))
				wantEnvelopes(t, p.page(s, ask{bloom: fullBloom(), cursor: make([]byte, 36)}).envelopes, inOrder(all))
				wantEnvelopes(t, p.page(s, ask{bloom: make([]byte, 64)}).envelopes, nil)
			}
		})
	}
}

func TestBadRequestsGetAnErrorOrADisconnectAndNoHistory(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{Key: secret(), AllowUnencrypted: true})
	join(t, n.URL(), noTopics()).post(envelope(chat, 50))
	for _, s := range shapes() {
		for cause, a := range map[string]ask{
			"reversed":                    {lower: now() + 60, upper: 1, bloom: fullBloom()},
			"bloom filter is 63 bytes":    {bloom: fullBloom()[1:]},
			"cursor is 35 bytes":          {bloom: fullBloom(), cursor: make([]byte, 35)},
			"neither a bloom filter nor":  {},
			"list of topics: more than 1": {topics: make([]mail.Topic, 10_001)},
		} {
			if a.topics != nil && !s.hasTopics {
				continue
			}
			t.Run(s.name+"/"+cause, func(t *testing.T) {
				p := join(t, n.URL())
				id := p.request(s, secret(), a)
				if s.asList {
					p.expectDisconnect(p2p.DiscSubprotocolError)
					return
				}
				p.expectFailure(id, cause)
				if got := p.page(s, ask{bloom: fullBloom()}); len(got.envelopes) != 1 {
					t.Errorf("the next request got %d envelopes", len(got.envelopes))
				}
			})
		}
	}
	t.Run("malformed payload", func(t *testing.T) {
		p, request := join(t, n.URL()), statusRequest(secret(), rlp.RawValue{0xc9, 1})
		p.send(requestCode, request)
		p.expectFailure(request.Hash(), "malformed")
	})
	for name, packet := range map[string]any{
		"malformed packet": rlp.RawValue{0xc9, 1},
		"over 64 KiB":      mail.Envelope{TTL: 1, Data: make([]byte, 64<<10)},
		"Nim's wrong key":  nimRequest(make([]byte, 32), list{uint(0), uint(0), fullBloom(), uint(0), ""}),
	} {
		t.Run(name, func(t *testing.T) {
			p := join(t, n.URL())
			p.send(requestCode, packet)
			p.expectDisconnect(p2p.DiscSubprotocolError)
		})
	}
}

func (p *rawPeer) expectFailure(id common.Hash, cause string) {
	p.t.Helper()
	if got := p.answer(false); got.id != id || !strings.Contains(got.failure, cause) || len(got.envelopes) > 0 {
		p.t.Fatalf("got %d envelopes and the failure %q for %x, want %q for %x", len(got.envelopes), got.failure, got.id, cause, id)
	}
}

func TestWhoMayAsk(t *testing.T) {
	t.Parallel()
	inbox := mail.KeyFromPassword("status-offline-inbox")
	for name, c := range map[string]struct {
		config                     mail.Config
		secret, inbox, unencrypted bool
	}{
		"no key":            {mail.Config{}, false, true, true},
		"key":               {mail.Config{Key: secret()}, true, false, false},
		"key, yet open too": {mail.Config{Key: secret(), AllowUnencrypted: true}, true, false, true},
	} {
		t.Run(name, func(t *testing.T) {
			n := start(t, c.config)
			p := join(t, n.URL())
			p.post(envelope(chat, 50))
			toServer := shape{packet: func(_ []byte, a ask) any {
				plain := frame(encode(list{a.lower, a.upper, a.bloom, a.topics, a.limit, a.cursor, true}), true)
				serverKey := ecies.ImportECDSAPublic(enode.MustParse(n.URL()).Pubkey())
				return mail.Envelope{Expiry: now(), TTL: 50, Data: must(ecies.Encrypt(rand.Reader, serverKey, plain, nil, nil))}
			}}
			try := func(s shape, key []byte, allowed bool) {
				t.Helper()
				id := p.request(s, key, ask{bloom: fullBloom()})
				if !allowed {
					p.expectFailure(id, "not authorized")
				} else if got := p.answer(false); len(got.envelopes) != 1 {
					t.Errorf("got %d envelopes and the failure %q", len(got.envelopes), got.failure)
				}
			}
			try(statusShape(), secret(), c.secret)
			try(statusShape(), inbox, c.inbox)
			try(plainShape(), nil, c.unencrypted)
			try(toServer, nil, c.unencrypted) // anyone knows the server's public key
		})
	}
}

func TestPagingGoesOnAcrossARestart(t *testing.T) {
	t.Parallel()
	inner, config := supervisor.Config{DataDir: t.TempDir()}, mail.Config{Key: secret(), PrivateKey: bytes.Repeat([]byte{7}, 32)}
	first := startWith(t, inner, config)
	all := envelopes(1200, chat, 20)
	p := join(t, first.URL())
	p.post(all...)
	before := p.page(statusShape(), ask{bloom: fullBloom(), limit: 5000})
	if len(before.envelopes) != 1000 {
		t.Fatalf("a limit of 5,000 gave a page of %d", len(before.envelopes))
	}
	first.stop()
	p.expectDisconnect(p2p.DiscQuitting)

	second := startWith(t, inner, config)
	if enode.MustParse(first.URL()).ID() != enode.MustParse(second.URL()).ID() {
		t.Error("the identity changed")
	}
	after, _ := join(t, second.URL()).pages(statusShape(), ask{bloom: fullBloom(), cursor: before.cursor})
	wantEnvelopes(t, slices.Concat(before.envelopes, after), inOrder(all))
}

func TestLargeEnvelopesComeBackInPacketsUnderAMebibyte(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{Key: secret(), MinPoW: -1})
	p := join(t, n.URL())
	all := slices.Concat(envelopes(1, chat, 1<<20-1100), envelopes(7, chat, 300<<10))
	for _, e := range all {
		p.post(e)
	}
	got, pages := p.pages(statusShape(), ask{topics: []mail.Topic{chat}})
	wantEnvelopes(t, got, inOrder(all))
	if pages < 2 {
		t.Error("over 3 MiB came in one page")
	}
}

func TestParallelRequestsWaitTheirTurn(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{Key: secret(), RequestRate: 2}) // below three at once
	p := join(t, n.URL())
	topics := []mail.Topic{chat, news, {9}}
	var ids []common.Hash
	for _, topic := range topics {
		p.post(envelopes(3, topic, 50)...)
	}
	for _, topic := range topics {
		ids = append(ids, p.request(statusShape(), secret(), ask{topics: []mail.Topic{topic}}))
	}
	for i, topic := range topics {
		if got := p.answer(false); got.id != ids[i] || len(got.envelopes) != 3 || got.envelopes[0].Topic != topic {
			t.Errorf("request %d got %+v", i, got)
		}
	}
}

func TestAFloodOfRequestsIsRefused(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{Key: secret(), RequestRate: 0.001})
	p, everything := join(t, n.URL()), ask{bloom: fullBloom()}
	p.page(statusShape(), everything) // spends all that the rate allows
	for range 32 {
		p.request(statusShape(), secret(), everything)
	}
	p.expectFailure(p.request(statusShape(), secret(), everything), "too many requests")
	n.wantMetric(`requests_total{too_many_requests}`, 1)

	lifted := join(t, start(t, mail.Config{Key: secret(), RequestRate: 0.001, NoRateLimit: true}).URL())
	for range 40 {
		lifted.page(statusShape(), everything)
	}
}

func TestANewKeyBringsNoNewAllowance(t *testing.T) {
	t.Parallel()
	n, began := start(t, mail.Config{Key: secret(), RequestRate: 0.25}), time.Now()
	for range 5 {
		join(t, n.URL()).page(statusShape(), ask{bloom: fullBloom()})
	}
	if took := time.Since(began); took < 1400*time.Millisecond {
		t.Errorf("5 requests were answered in %v, at a limit for the address of 2 at once and 2 a second", took)
	}
}

func TestANodeWithoutHistorySaysSo(t *testing.T) {
	t.Parallel()
	p := join(t, startWith(t, supervisor.Config{NoStore: true}, mail.Config{}).URL())
	p.post(envelope(chat, 50))
	p.expectFailure(p.request(plainShape(), nil, ask{bloom: fullBloom()}), "history")
}
