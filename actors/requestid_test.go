package actors

import (
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
)

func TestACrashOfTheRootNamesTheRequestInHand(t *testing.T) {
	system := newSystem()
	f := start(t, Config{Parent: system.Root})
	f.wiring.supervisor.Intercept(func(kind *supervise.Kind, message proto.Message) {
		if _, isQuery := message.(*messages.Query); isQuery && kind == nodeKind {
			panic("a fault")
		}
	})
	reply, err := system.Root.RequestFuture(f.PID(), &messages.Query{RequestId: "mine"}, time.Minute).Result()
	if failure, _ := reply.(*messages.Failure); failure.GetCode() != messages.Code_CODE_INTERNAL || failure.GetRequestId() != "mine" {
		t.Errorf("got %v, %v", reply, err)
	}
}
