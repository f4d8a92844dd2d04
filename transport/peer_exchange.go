package transport

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

const (
	// Each second at most one peer is asked for others. The same one is asked again after
	// firstAsk, doubling up to lastAsk. A node with enough peers asks one in each lastAsk.
	askEvery          = time.Second
	firstAsk, lastAsk = 2 * time.Second, time.Minute
)

func (s *Server) answerPeerExchange(x *exchange) ([]byte, error) {
	request, response := &wire.PeerExchangeRPC{}, &wire.PeerExchangeRPC_Response{}
	if x.outcome = x.admit(request); x.outcome == nil {
		for _, record := range s.offer(x.conn, request) {
			response.Peers = append(response.Peers, &wire.PeerExchangeRPC_Peer{Enr: record.Bytes()})
		}
	}
	code, description := x.status()
	if code == 413 { // nwaku knows only 400, 429 and 503
		code = 400
	}
	response.StatusCode, response.StatusDesc = &code, []byte(description)
	return proto.Marshal(&wire.PeerExchangeRPC{Query: &wire.PeerExchangeRPC_Query{}, Response: response})
}

// offer draws on discovery and on the named peers, and never on who else is connected. A node
// in a wider network keeps its named peers to itself, unless discovery has found them too.
func (s *Server) offer(asker *connection, request *wire.PeerExchangeRPC) []*enr.Record {
	suits := s.suitsAsker(asker, request)
	named := slices.DeleteFunc(s.namedRecords(), func(record *enr.Record) bool {
		_, isDiscovered := s.book.Get(record.ID())
		return !suits(record, book.Anywhere) || s.config.joinsNetwork() && !isDiscovered
	})
	count := int(min(request.GetQuery().GetNumPeers(), wire.MaxExchangedPeers))
	records := slices.Concat(named, s.book.Sample(count, func(e book.Entry) bool {
		return suits(e.Record, e.Source.Reach) && !slices.ContainsFunc(named, func(other *enr.Record) bool { return other.ID() == e.Record.ID() })
	}))
	rand.Shuffle(len(records), func(i, j int) { records[i], records[j] = records[j], records[i] })
	return records[:min(count, len(records))]
}

// suitsAsker is strict, since js-waku and go-waku drop a whole answer over one record. Its
// test takes a record, and the reach of the source that the node has it from.
func (s *Server) suitsAsker(asker *connection, request *wire.PeerExchangeRPC) func(*enr.Record, book.Reach) bool {
	askerReach, isOurs := book.ReachOf(book.IPOf(asker.RemoteMultiaddr())), s.connections.agentOf(asker) == "wakurouter"
	overWebSocket := slices.ContainsFunc(asker.RemoteMultiaddr(), func(c ma.Component) bool { return c.Code() == ma.P_WS || c.Code() == ma.P_WSS })
	// nwaku, whose requests hold a response, dials only ip and tcp, and does not check that a record has them.
	dialsAny := request.GetResponse() == nil && (overWebSocket || isOurs)
	return func(record *enr.Record, sourceReach book.Reach) bool {
		if isOurs && sourceReach == 0 && askerReach.PassingOn(record) != 0 {
			return false // it would take a stranger's word for its neighbour's
		}
		reach := askerReach & sourceReach
		cluster, namesCluster := record.Cluster()
		tcp, hasTCP := record.TCP()
		isDialable := hasTCP && reach.Allows(tcp.Addr()) || dialsAny && slices.ContainsFunc(record.Addresses(), reach.MayAllow)
		return isDialable && record.Portable() && record.ID() != asker.RemotePeer() && s.mayPassOn(record) &&
			record.Capabilities().Has(enr.Relay) && // a light peer's record never says so
			(!namesCluster || cluster == s.node.Cluster.ID)
	}
}

// turn is when a connection's peer may next be asked, and how long the wait before was.
type turn struct {
	at   time.Time
	wait time.Duration
}

// keepAsking asks only peers that the node has dialled or the operator has given, since anybody can be the others.
func (s *Server) keepAsking(ctx context.Context) {
	turns, asked := map[network.Conn]turn{}, time.Time{}
	for ticks := time.Tick(askEvery); ; {
		select {
		case <-ticks:
		case <-ctx.Done():
			return
		}
		if !s.manager.Load().IsShort() && time.Since(asked) < lastAsk {
			continue
		}
		var due []network.Conn
		before, given := turns, s.givenPeers()
		turns = map[network.Conn]turn{}
		for _, conn := range s.host.Network().Conns() {
			_, isGiven := given[conn.RemotePeer()]
			if (isGiven || conn.Stat().Direction == network.DirOutbound) && s.connections.speaks(conn.RemotePeer(), wire.PeerExchangeID) {
				if turns[conn] = before[conn]; time.Now().After(turns[conn].at) {
					due = append(due, conn)
				}
			}
		}
		if len(due) > 0 {
			conn := due[rand.N(len(due))]
			where := conn.RemoteMultiaddr()
			if conn.Stat().Direction != network.DirOutbound { // behind a proxy, its address is loopback
				where = given[conn.RemotePeer()]
			}
			s.askForPeers(ctx, s.connections.of(conn), sourceAt(book.PeerExchange, where))
			wait := min(max(2*turns[conn].wait, firstAsk), lastAsk)
			turns[conn], asked = turn{time.Now().Add(wait), wait}, time.Now()
		}
	}
}

// givenPeers returns the named peers and the entry nodes, each with its first address. One from a tree has none.
func (s *Server) givenPeers() map[peer.ID]ma.Multiaddr {
	given := map[peer.ID]ma.Multiaddr{}
	for _, id := range s.listed.ids() {
		given[id] = nil
	}
	for _, info := range slices.Concat(s.entryNodes, s.relayPeers()) {
		given[info.ID] = info.Addrs[0]
	}
	return given
}

func (s *Server) askForPeers(ctx context.Context, c *connection, source book.Source) {
	var answer wire.PeerExchangeRPC
	var records [][]byte
	request, _ := proto.Marshal(wire.AskForPeers(wire.MaxExchangedPeers)) // it holds one number
	frame, err := s.ask(ctx, c, wire.PeerExchangeID, request, wire.MaxPeerExchangeFrame)
	reason := "no_answer"
	if err == nil {
		reason, err = enr.Malformed, wire.Decode(frame, &answer)
	} else if messages.AsFailure(err).Code == messages.Code_CODE_TOO_LARGE {
		reason = enr.Oversized
	}
	if err == nil {
		reason = "refused"
		records, err = answer.Records(wire.MaxExchangedPeers)
	}
	if err != nil && ctx.Err() == nil {
		s.book.CountRefusal(book.PeerExchange, reason)
	}
	for _, raw := range records {
		err = cmp.Or(err, s.book.AddRaw(raw, source))
	}
	if err != nil {
		s.node.Logger.Debug("peer exchange gave less than it might", "peer", c.RemotePeer().String(), "error", err)
	}
}

// ask sends one frame to a connected peer, and returns the one that answers it.
func (s *Server) ask(ctx context.Context, c *connection, id protocol.ID, request []byte, maxReply int) ([]byte, error) {
	ctx, cancel := context.WithTimeout(network.WithNoDial(ctx, string(id)), dialTimeout)
	defer cancel()
	stream, err := s.host.NewStream(ctx, c.RemotePeer(), id)
	if err != nil {
		return nil, err
	}
	defer stream.Close()
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	if _, err := stream.Write(wire.Frame(request)); err != nil {
		return nil, err
	}
	if err := stream.CloseWrite(); err != nil {
		return nil, err
	}
	return wire.ReadFrame(stream, maxReply)
}
