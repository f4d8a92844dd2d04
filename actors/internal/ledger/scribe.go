package ledger

import (
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
)

// ScribeKind is restarted, and writes the file anew from the roster.
var ScribeKind = &supervise.Kind{Name: "scribe", Parent: "node", OnCrash: actor.RestartDirective}

// Scribe keeps the ledger up to date: a peer's criteria before its request is answered, and
// all else at each tick. The requests that arrive during one write share the next.
type Scribe struct {
	Messenger *supervise.Messenger
	Ledger    *Ledger

	peers   []string
	waiting []*actor.PID
}

// Start implements supervise.Behaviour.
func (s *Scribe) Start(actor.Context) {
	s.Ledger.closeFile()
	s.Ledger.saveAll(s.Ledger.patience())
}

// Receive implements supervise.Behaviour.
func (s *Scribe) Receive(ctx actor.Context, message proto.Message) {
	switch m := message.(type) {
	case *pb.Save:
		if len(s.waiting) == 0 {
			ctx.Send(ctx.Self(), &pb.Commit{})
		}
		s.peers, s.waiting = append(s.peers, m.Peer), append(s.waiting, ctx.Sender())
	case *pb.Commit:
		s.Ledger.saveSome(s.peers)
		s.answerAll(nil)
	}
}

// answerAll need not report a write that failed. The file is then gone, so nothing false outlives a restart.
func (s *Scribe) answerAll(err error) {
	for _, sender := range s.waiting {
		s.Messenger.Respond(sender, &messages.Accepted{}, err)
	}
	s.peers, s.waiting = nil, nil
}

// Interval implements supervise.Ticker.
func (*Scribe) Interval() time.Duration { return 500 * time.Millisecond }

// Tick implements supervise.Ticker.
func (s *Scribe) Tick(actor.Context) { s.Ledger.saveAll(s.Ledger.patience()) }

// Dropped implements supervise.Dropper.
func (s *Scribe) Dropped(proto.Message) {
	s.answerAll(messages.Failf(messages.Code_CODE_INTERNAL, "the scribe actor crashed"))
}
