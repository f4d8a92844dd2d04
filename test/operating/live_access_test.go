package operating

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/httpapi"
)

func TestStreamsAreRefusedWithTheCause(t *testing.T) {
	t.Parallel()
	node := mount(t, supervisor.Config{}, httpapi.Config{MaxStreams: 1})
	for query, cause := range map[string]string{
		"contentTopic=/a/1/b/c": "unknown parameter", "pubsubTopic=waku/1": "reserved for Waku v1", "contentTopics=a,,b": "empty",
		"lastEventId=5": "not the id", "lastEventId=1-2-3-zzzzzzzzzzzzz": "not the id",
	} {
		request{url: node.url + "/live/v1/messages?" + query}.want(t, 400, cause)
	}
	request{url: node.url + "/live/v1/messages?pubsubTopic=/waku/2/rs/9/9"}.want(t, 421, "does not serve")

	harness.Eventually(t, "the refused streams to go", func() bool { return harness.Metric(t, node.metrics, "wakurouter_http_streams") == 0 })
	stream := listen(t, node.url+"/live/v1/messages", "")
	request{url: node.url + chatLive}.want(t, 503, "http-max-streams")
	harness.Eventually(t, "a warning", func() bool {
		return strings.Contains(request{url: node.url + "/health"}.want(t, 200), "streams_nearly_full")
	})

	envelope := &messages.WakuMessage{ContentTopic: messages.MailContentTopic([4]byte{1}), Payload: []byte("envelope"), Timestamp: time.Now().UnixNano()}
	_, err := transport.PublishAndWait(t.Context(), node.Service(), &messages.Publish{PubsubTopic: messages.MailTopic, Message: envelope, Origin: messages.Origin_ORIGIN_MAIL})
	must(t, err)
	id := stream.id
	node.say("no envelope")
	stream.want("no envelope")
	stream.close()
	harness.Eventually(t, "the stream to go", func() bool { return harness.Metric(t, node.metrics, "wakurouter_http_streams") == 0 })
	stream = listen(t, node.url+"/live/v1/messages", id)
	stream.want("no envelope")
	node.handler.Close()
	stream.want("end:shutdown")
}

func TestAStreamOutlastsTheTimeoutsOfTheProgramsServer(t *testing.T) {
	t.Parallel()
	node := mount(t, supervisor.Config{}, httpapi.Config{TrustAll: true})
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// As if its WriteTimeout had passed, and as if it served another machine.
		must(t, http.NewResponseController(w).SetWriteDeadline(time.Now().Add(-time.Second)))
		r.RemoteAddr = "192.0.2.1:1"
		node.handler.ServeHTTP(w, r)
	}))
	server.Config.RegisterOnShutdown(node.handler.Close)
	server.Start()
	stream := listen(t, server.URL+chatLive, "")
	node.say("hello")
	stream.want("hello")
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	must(t, server.Config.Shutdown(ctx))
	stream.want("end:shutdown")
}

func TestANewTokenEndsTheStreamsOfTheOld(t *testing.T) {
	t.Parallel()
	node := &mounted{Node: harness.Embed(t, supervisor.Config{}), t: t}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server, err := httpapi.Serve(listener, httpapi.Config{Token: token})
	must(t, err)
	t.Cleanup(func() { must(t, server.Shutdown(context.Background())) })
	server.Attach(node.Node)
	live := "http://" + listener.Addr().String() + "/live/v1/"
	keyed := live + "messages?" + decode[struct{ Query string }](t, request{url: live + "key?contentTopics=" + chat, token: token}.want(t, 200)).Query
	stream := listen(t, keyed, "")
	must(t, server.SetToken("another "+token))
	node.say("secret")
	stream.want("end:token_changed")
	request{url: keyed}.want(t, 401)
}
