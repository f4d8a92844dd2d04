package mail_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/p2p/enode"
	"github.com/ethereum/go-ethereum/rlp"

	"github.com/wakurouter/wakurouter/transport/mail"
)

func dial(t testing.TB, url string, config mail.ClientConfig) *mail.Client {
	t.Helper()
	client := must(mail.Dial(t.Context(), url, config))
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func collect(ctx context.Context, client *mail.Client, query mail.Query) (envelopes []mail.Envelope, err error) {
	for envelope, err := range client.History(ctx, query) {
		if err != nil {
			return envelopes, err
		}
		envelopes = append(envelopes, envelope)
	}
	return envelopes, nil
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got the error %v, want %q", err, want)
	}
}

// inBackground starts a call, and returns a function that waits for it.
func inBackground[T any](t *testing.T, call func() (T, error)) func() (T, error) {
	var value T
	done := make(chan error, 1)
	go func() {
		var err error
		value, err = call()
		done <- err
	}()
	return func() (T, error) {
		err := take(t, done)
		return value, err
	}
}

// scripted returns a client, and the mailserver at its other end for the test to play.
func scripted(t *testing.T, config mail.ClientConfig) (*mail.Client, *rawPeer) {
	t.Helper()
	listener, key := must(net.Listen("tcp", anyPort)), must(crypto.GenerateKey())
	defer listener.Close()
	url := fmt.Sprintf("enode://%x@%s", crypto.FromECDSAPub(&key.PublicKey)[1:], listener.Addr())
	dialled := inBackground(t, func() (*mail.Client, error) { return mail.Dial(t.Context(), url, config) })
	server := shakeHands(t, must(listener.Accept()), nil, greeting{key: key})
	server.send(statusCode, list{})
	server.expect(statusCode)
	server.send(pongCode, list{})
	client := must(dialled())
	t.Cleanup(func() { _, _ = client.Close(), server.socket.Close() })
	return client, server
}

// nextRequest returns the id and cursor of an unencrypted request.
func (p *rawPeer) nextRequest() (id, cursor []byte) {
	p.t.Helper()
	fields := decode[[7]rlp.RawValue](p.t, p.expect(requestCode))
	return decode[[]byte](p.t, fields[0]), decode[[]byte](p.t, fields[4])
}

func TestClientPostsAndReadsBack(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{Key: secret(), AllowUnencrypted: true, MinPoW: 0.05})
	poster := dial(t, n.URL(), mail.ClientConfig{})
	var onChat []mail.Envelope
	for i := range 25 {
		onChat = append(onChat, must(poster.Post(t.Context(), chat, []byte{byte(i)}, time.Minute)))
	}
	onNews := must(poster.Post(t.Context(), news, nil, 1500*time.Millisecond))
	if onNews.TTL != 2 {
		t.Errorf("a TTL of 1.5 s became %d", onNews.TTL)
	}
	for _, key := range [][]byte{secret(), nil} {
		reader := dial(t, n.URL(), mail.ClientConfig{Trusted: true, Key: key})
		var readers sync.WaitGroup
		for _, c := range []struct {
			query mail.Query
			want  []mail.Envelope
		}{
			{mail.Query{Topics: []mail.Topic{chat}, PageSize: 4}, onChat},
			{mail.Query{PageSize: 7}, append(slices.Clone(onChat), onNews)},
			{mail.Query{Topics: []mail.Topic{news}, From: onNews.Sent(), To: onNews.Sent()}, []mail.Envelope{onNews}},
			{mail.Query{To: onChat[0].Sent().Add(-time.Second)}, nil},
			{mail.Query{From: time.Now().Add(time.Hour)}, nil},
		} {
			readers.Go(func() {
				got, err := collect(t.Context(), reader, c.query)
				if wantEnvelopes(t, got, inOrder(c.want)); err != nil {
					t.Error(err)
				}
			})
		}
		readers.Wait()
	}
}

func TestClientErrorsNameTheCause(t *testing.T) {
	t.Parallel()
	n, ctx := start(t, mail.Config{Key: secret()}), t.Context()
	for want, config := range map[string]mail.ClientConfig{
		"marked as trusted":                  {Key: secret()},
		"only requests that are encrypted":   {Trusted: true},
		"not encrypted with this mailserver": {Trusted: true, Key: make([]byte, 32)},
	} {
		_, err := collect(ctx, dial(t, n.URL(), config), mail.Query{})
		wantError(t, err, want)
	}
	client := dial(t, n.URL(), mail.ClientConfig{Trusted: true, Key: secret()})
	_, err := collect(ctx, client, mail.Query{From: time.Now(), To: time.Now().Add(-time.Hour)})
	wantError(t, err, "reversed")
	_, err = client.Post(ctx, chat, make([]byte, 1<<20), time.Second)
	wantError(t, err, "the limit is")
	_, err = client.Post(ctx, chat, nil, 0)
	wantError(t, err, "TTL")

	node := enode.MustParse(n.URL())
	_, err = mail.Dial(ctx, enode.NewV4(&must(crypto.GenerateKey()).PublicKey, node.IP(), node.TCP(), 0).URLv4(), mail.ClientConfig{})
	wantError(t, err, "the key in the URL")

	n.stop()
	take(t, client.Done())
	wantError(t, client.Err(), "shutting down")
	_, err = client.Post(ctx, chat, nil, time.Second)
	wantError(t, err, "shutting down")
}

func TestClientLeavesNamesToItsDialFunctionAndIsNewEachTime(t *testing.T) {
	t.Parallel()
	n := start(t, mail.Config{})
	var asked []string
	config := mail.ClientConfig{Dial: func(_ context.Context, _, address string) (net.Conn, error) {
		asked = append(asked, address)
		return openSocket(t, n.URL()), nil
	}}
	key, _, _ := strings.Cut(n.URL(), "@")
	dial(t, key+"@mail.invalid:30303", config)
	dial(t, key+"@mail.invalid:30303", config)
	if len(n.Peers()) != 2 || !slices.Equal(asked, []string{"mail.invalid:30303", "mail.invalid:30303"}) {
		t.Errorf("dialled %v, and the peers are %v", asked, n.Peers())
	}
}

func TestP2PMessagesPassOnlyFromATrustedNodeAndThroughTheFilters(t *testing.T) {
	t.Parallel()
	for _, trusted := range []bool{false, true} {
		var got []mail.Envelope
		client, server := scripted(t, mail.ClientConfig{
			Trusted: trusted, Topics: []mail.Topic{chat}, Deliver: func(e mail.Envelope) { got = append(got, e) },
		})
		old, live := envelopeAt(1600000000, chat, 50), envelope(chat, 50)
		server.send(p2pMessageCode, []mail.Envelope{old, envelopeAt(1600000000, news, 50)})
		server.send(messagesCode, []mail.Envelope{old, envelope(news, 50), live})
		server.settle()
		_ = client.Close()
		want := []mail.Envelope{live}
		if trusted {
			want = []mail.Envelope{old, live}
		}
		wantEnvelopes(t, got, want)
	}
}

func TestHistoryFollowsAnyCursorAndDropsWhatItDidNotAskFor(t *testing.T) {
	t.Parallel()
	client, server := scripted(t, mail.ClientConfig{Trusted: true})
	query := mail.Query{Topics: []mail.Topic{chat}, From: time.Unix(1000, 0), To: time.Unix(2000, 0)}
	result := inBackground(t, func() ([]mail.Envelope, error) { return collect(t.Context(), client, query) })
	first, second, noHash := envelopeAt(1000, chat, 50), envelopeAt(2000, chat, 50), make([]byte, 32)

	id, _ := server.nextRequest()
	server.send(p2pMessageCode, []mail.Envelope{envelopeAt(1500, chat, 50)})
	server.send(completeCode, list{noHash, noHash, ""}) // the late answer to some other request
	server.send(p2pMessageCode, []mail.Envelope{envelopeAt(999, chat, 50), first, envelopeAt(1500, news, 50)})
	server.send(completeCode, list{id, noHash, "page 2"})
	id, cursor := server.nextRequest()
	server.send(completeCode, list{id, noHash, "page 3"}) // empty, and not the last
	id, _ = server.nextRequest()
	server.send(p2pMessageCode, []mail.Envelope{second, envelopeAt(2001, chat, 50)})
	server.send(completeCode, slices.Concat(id, noHash))

	wantEnvelopes(t, must(result()), []mail.Envelope{first, second})
	if string(cursor) != "page 2" {
		t.Errorf("the second request has the cursor %q", cursor)
	}
}

func TestHistoryFromAMisbehavingServerEndsInAnError(t *testing.T) {
	t.Parallel()
	for want, play := range map[string]func(server *rawPeer, id []byte){
		"same cursor twice": func(server *rawPeer, id []byte) {
			for _, cursor := range []string{"a", "b"} {
				server.send(completeCode, list{id, id, cursor})
				id, _ = server.nextRequest()
			}
			server.send(completeCode, list{id, id, "a"})
		},
		`refused the request: "\x1b[2J"`: func(server *rawPeer, id []byte) {
			server.send(completeCode, slices.Concat([]byte("ERROR="), id, []byte("\x1b[2J")))
		},
		"malformed envelope":   func(server *rawPeer, _ []byte) { server.send(p2pMessageCode, list{"junk"}) },
		"the connection ended": func(server *rawPeer, _ []byte) { _ = server.socket.Close() },
	} {
		t.Run(want, func(t *testing.T) {
			client, server := scripted(t, mail.ClientConfig{Trusted: true})
			result := inBackground(t, func() ([]mail.Envelope, error) { return collect(t.Context(), client, mail.Query{}) })
			id, _ := server.nextRequest()
			play(server, id)
			_, err := result()
			wantError(t, err, want)
		})
	}
	t.Run("silence", func(t *testing.T) {
		client, _ := scripted(t, mail.ClientConfig{Trusted: true, Timeout: shortTimeout})
		if _, err := collect(t.Context(), client, mail.Query{}); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
	})
}
