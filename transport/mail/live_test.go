package mail_test

import (
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/p2p"
	"github.com/ethereum/go-ethereum/p2p/enode"
	"github.com/ethereum/go-ethereum/rlp"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/mail"
)

func TestEnvelopesReachThePeersThatWantThem(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{})
	many := make([]mail.Topic, 10_000)
	for i := range many {
		many[i] = mail.Topic{0xff, byte(i >> 8), byte(i)}
	}
	many[5000] = news
	var (
		sender   = join(t, n.URL())
		wantsAll = join(t, n.URL())
		byBloom  = join(t, n.URL(), list{uint(1), goBloom(chat)})
		byTopics = join(t, n.URL(), list{uint(5), many}, list{uint(1), goBloom(chat)})
		none     = join(t, n.URL(), noTopics())
		picky    = join(t, n.URL(), list{uint(0), math.Float64bits(1e9)})
		version0 = connect(t, n.URL(), greeting{capabilities: []p2p.Cap{{Name: "waku", Version: 0}}}).
				greet(list{uint(0), list{list{"5", []mail.Topic{news}}}})
	)
	onChat, onNews := envelope(chat, 50), envelope(news, 50)
	sender.post(onChat)
	sender.post(onNews)
	sender.post(onChat) // a repeat is confirmed, and not forwarded
	wantEnvelopes(t, wantsAll.receive(2), []mail.Envelope{onChat, onNews})
	wantEnvelopes(t, byBloom.receive(1), []mail.Envelope{onChat})
	wantEnvelopes(t, byTopics.receive(1), []mail.Envelope{onNews})
	wantEnvelopes(t, version0.receive(1), []mail.Envelope{onNews})

	// All now ask for one topic. Its envelope must be the next that each one gets.
	last := envelope(mail.Topic{7, 7, 7, 7}, 50)
	version0.send(updateCode, list{list{"5", []mail.Topic{last.Topic}}})
	peers := []*rawPeer{sender, wantsAll, byBloom, byTopics, none}
	for _, p := range peers {
		p.send(updateCode, list{list{uint(5), []mail.Topic{last.Topic}}})
	}
	for _, p := range append(peers, version0) {
		p.settle()
	}
	join(t, n.URL()).post(envelope(chat, 50), envelope(news, 50), last)
	for _, p := range append(peers, version0) {
		wantEnvelopes(t, p.receive(1), []mail.Envelope{last})
	}
	n.wantMetric("envelopes_sent_total{live}", 11)
	picky.settle()
}

func TestEnvelopesAreCheckedOneByOne(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{Key: secret()})
	sender, watcher := join(t, n.URL()), join(t, n.URL())
	fresh, ahead := envelope(chat, 50), envelopeAt(now()+5, chat, 50)
	justExpired := mail.Envelope{Expiry: now() - 2, TTL: 10, Topic: chat, Data: []byte("late")}
	for cause, c := range map[string]struct {
		envelope mail.Envelope
		code     uint
	}{
		"in the future":      {envelopeAt(now()+60, chat, 50), 21},
		"expired":            {mail.Envelope{Expiry: now() - 60, TTL: 10}, 21},
		"TTL of 0 s":         {mail.Envelope{Expiry: now()}, 22},
		"before 1970":        {mail.Envelope{Expiry: now(), TTL: math.MaxUint32}, 22},
		"proof of work":      {mail.Envelope{Expiry: now() + 1e9, TTL: 1e9, Data: make([]byte, 500_000)}, 22},
		"the limit is 10475": {envelope(chat, messages.MaxEnvelopeSize), 22},
	} {
		got := sender.offer(c.envelope, justExpired)
		if len(got) != 1 || got[0].Hash != c.envelope.Hash() || got[0].Code != c.code || !strings.Contains(got[0].Text, cause) {
			t.Errorf("refusals are %+v, want code %d and %q", got, c.code, cause)
		}
	}
	sender.post(fresh, ahead)
	wantEnvelopes(t, watcher.receive(2), []mail.Envelope{fresh, ahead})
	wantEnvelopes(t, sender.page(statusShape(), ask{bloom: fullBloom()}).envelopes, []mail.Envelope{justExpired, fresh, ahead})
	n.wantMetric("envelopes_received_total{low_pow}", 1)
}

func TestOnlyTheConfiguredTopicsAreArchived(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{Key: secret(), Topics: []mail.Topic{chat}})
	sender, watcher := join(t, n.URL()), join(t, n.URL())
	kept, passed := envelope(chat, 50), envelope(news, 50)
	sender.post(kept, passed)
	wantEnvelopes(t, inOrder(watcher.receive(2)), inOrder([]mail.Envelope{kept, passed}))
	wantEnvelopes(t, sender.page(statusShape(), ask{bloom: fullBloom()}).envelopes, []mail.Envelope{kept})
}

func TestAServerTrustsNoP2PMessage(t *testing.T) {
	t.Parallel()
	p := join(t, start(t, mail.Config{Key: secret()}).URL())
	posted := envelope(chat, 50)
	p.send(p2pMessageCode, []mail.Envelope{envelope(chat, 50)})
	p.send(statusCode+99, "a packet of some later version")
	p.post(posted)
	wantEnvelopes(t, p.page(statusShape(), ask{bloom: fullBloom()}).envelopes, []mail.Envelope{posted})
}

// slowDisk holds back the outcome of each Publish, and lets the test choose it.
type slowDisk struct {
	transport.Service
	held chan func(error)
}

func (d slowDisk) Publish(request *messages.Publish, done func(*messages.Published, error)) {
	d.Service.Publish(request, func(published *messages.Published, _ error) {
		d.held <- func(err error) { done(published, err) }
	})
}

func TestConfirmationWaitsForTheDiskAndForwardingDoesNot(t *testing.T) {
	t.Parallel()
	disk := slowDisk{start(t, mail.Config{}).service, make(chan func(error), 2)}
	url := listen(t, mail.Config{}, disk).URL()
	sender, watcher := join(t, url), join(t, url)
	first, second := envelope(chat, 50), envelope(chat, 50)
	var finish []func(error)
	for _, e := range []mail.Envelope{first, second} {
		sender.send(messagesCode, []mail.Envelope{e})
		wantEnvelopes(t, watcher.receive(1), []mail.Envelope{e})
		finish = append(finish, take(t, disk.held))
	}
	sender.settle()

	finish[0](messages.Failf(messages.Code_CODE_UNAVAILABLE, "the disk is full"))
	if got := sender.confirmation(first); len(got) != 1 || got[0].Text != "the disk is full" {
		t.Errorf("refusals are %+v", got)
	}
	sender.settle() // no Batch Ack, which would say that all was well
	finish[1](nil)
	if got := sender.confirmation(second); len(got) != 0 {
		t.Errorf("refusals are %+v", got)
	}
}

func TestASenderFarAheadOfTheDiskIsMadeToWait(t *testing.T) {
	t.Parallel()
	disk := slowDisk{start(t, mail.Config{}).service, make(chan func(error), 65)}
	sender, batches := join(t, listen(t, mail.Config{}, disk).URL()), envelopes(65, chat, 50)
	for i := range batches {
		sender.send(messagesCode, batches[i:i+1])
	}
	sender.send(pingCode, list{})
	var finish func(error)
	for range 64 {
		finish = take(t, disk.held)
	}
	finish(nil)
	sender.expect(responseCode) // before the pong, which is behind the 65th packet
	sender.expect(ackCode)
	sender.expect(pongCode)
}

func TestAPeerWhoseSubscriptionIsRefusedIsDisconnected(t *testing.T) {
	t.Parallel()
	n := startWith(t, supervisor.Config{Limits: actors.Limits{Subscribers: 1}}, mail.Config{})
	join(t, n.URL())
	p := join(t, n.URL(), noTopics())
	p.send(updateCode, list{list{uint(5), []mail.Topic{chat}}})
	p.expectDisconnect(p2p.DiscSubprotocolError)
}

// TestGoEthereumsOwnServerIsAPeer uses the devp2p stack that real clients are built on.
func TestGoEthereumsOwnServerIsAPeer(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{})
	packets := make(chan p2p.Msg, 8)
	sent := envelope(chat, 50)
	run := func(_ *p2p.Peer, rw p2p.MsgReadWriter) error {
		err := p2p.Send(rw, 0, list{})
		if err == nil {
			err = p2p.Send(rw, 1, []mail.Envelope{sent})
		}
		for err == nil {
			var packet p2p.Msg
			if packet, err = rw.ReadMsg(); err == nil {
				packets <- packet
			}
		}
		return err
	}
	geth := &p2p.Server{Config: p2p.Config{
		PrivateKey: must(crypto.GenerateKey()), MaxPeers: 5, NoDiscovery: true, Name: "geth",
		StaticNodes: []*enode.Node{enode.MustParse(n.URL())},
		Protocols:   []p2p.Protocol{{Name: "eth", Version: 63, Length: 17, Run: run}, {Name: "waku", Version: 1, Length: 128, Run: run}},
	}}
	if err := geth.Start(); err != nil {
		t.Fatal(err)
	}
	defer geth.Stop()

	var status []rlp.RawValue
	if err := take(t, packets).Decode(&status); err != nil || !slices.Equal(status[0], encode(list{uint(0), math.Float64bits(0.000002)})) {
		t.Errorf("status is %x, %v", status, err)
	}
	if codes := []uint64{take(t, packets).Code, take(t, packets).Code}; !slices.Equal(codes, []uint64{12, 11}) {
		t.Errorf("the confirmation came as packets %v", codes)
	}
	peers := n.Peers()
	if len(peers) != 1 || peers[0].GetId() != geth.Self().ID().String() || peers[0].GetAgent() != "geth" ||
		peers[0].GetProtocols()[0] != "waku/1" || peers[0].GetBytesIn() == 0 {
		t.Errorf("peers are %v", peers)
	}
}
