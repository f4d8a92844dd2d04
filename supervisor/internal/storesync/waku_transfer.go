package storesync

import (
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor/internal/ranges"
)

const (
	// topicalTransferFrame is all that nwaku reads in that format, whatever its limit on messages.
	topicalTransferFrame = 150 << 10
	// transferRoom is what a frame may have beside its message.
	transferRoom = 4 << 10
	// transferIdle is longer than nwaku's five minutes between rounds, over which it keeps its stream.
	transferIdle = 15 * time.Minute
)

// transferFields returns the numbers of the fields in a transfer, which the two formats have the other way round.
func transferFields(in format) (topic, message protowire.Number) {
	if in == topical {
		return 1, 2
	}
	return 2, 1
}

func (s *Service) open(ctx context.Context, id peer.ID, protocolID protocol.ID) (network.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	return s.host.NewStream(network.WithNoDial(ctx, "store sync"), id, protocolID)
}

// transfer sends what the round has found the other side to lack, oldest first.
func (r *round) transfer(ctx context.Context, to peer.ID, in format) error {
	if len(r.owed) == 0 {
		return nil
	}
	slices.SortFunc(r.owed, ranges.Item.Compare)
	var hashes []messages.Hash
	for _, item := range r.owed {
		hashes = append(hashes, item.Hash)
	}
	stream, err := r.Service.open(ctx, to, transferID)
	if err != nil {
		return err
	}
	defer stream.Close()
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	for out := newFramed(stream); len(hashes) > 0; {
		entries, done, err := r.load(ctx, r.scope, hashes[:min(len(hashes), MaxHashes)], MaxBytes)
		for i := 0; i < len(entries) && err == nil; i++ {
			err = r.sendOne(out, entries[i], in)
		}
		if err != nil {
			return err
		}
		hashes = hashes[done:]
	}
	return nil
}

// sendOne passes over a message that would end the stream, or that has no place in the other side's order.
func (s *Service) sendOne(out *framed, entry *messages.Entry, in format) error {
	encoded, err := proto.Marshal(entry.Message)
	if err != nil {
		return err
	}
	topicField, messageField := transferFields(in)
	fields := map[protowire.Number][]byte{topicField: []byte(entry.PubsubTopic), messageField: encoded}
	var data []byte
	for _, number := range []protowire.Number{1, 2} {
		data = protowire.AppendBytes(protowire.AppendTag(data, number, protowire.BytesType), fields[number])
	}
	if entry.Message.Timestamp == 0 || in == topical && len(data) > topicalTransferFrame {
		s.transfers.WithLabelValues("unsendable").Inc()
		return nil
	}
	s.transfers.WithLabelValues("sent").Inc()
	return out.write(data)
}

// takeTransfer stores the messages that a round has announced. Their hashes are our own work, so none is false.
func (s *Service) takeTransfer(ctx context.Context, v visitor) error {
	var batch []*messages.Entry
	for size := 0; ; {
		data, err := v.read(transferIdle, s.Cluster.MessageLimit()+transferRoom)
		if long, is := errors.AsType[tooLong](err); is && long.length <= messages.LargestMessageSize+transferRoom {
			s.transfers.WithLabelValues("refused").Inc()
			err = v.copy(io.Discard, long.length)
		} else if err == nil {
			batch, size = append(batch, s.announcedIn(ctx, data, s.waku.of(v.id))...), size+len(data)
		}
		if len(batch) > 0 && (err != nil || v.reader.Buffered() == 0 || size >= MaxBytes) {
			kept, err := s.Add(ctx, batch, v.named)
			s.transfers.WithLabelValues("stored").Add(float64(kept))
			if s.transfers.WithLabelValues("refused").Add(float64(len(batch) - kept)); err != nil {
				return err
			}
			batch, size = nil, 0
		}
		switch {
		case errors.Is(err, io.EOF), errors.Is(err, os.ErrDeadlineExceeded), errors.Is(err, network.ErrReset):
			return nil // between two messages, which is how an idle stream ends
		case err != nil:
			return err
		}
	}
}

// announcedIn returns the entry in a transfer's frame, if it is one to take.
func (s *Service) announcedIn(ctx context.Context, data []byte, from *wakuPeer) []*messages.Entry {
	entry, err := decodeTransfer(data)
	switch {
	case err != nil:
		s.transfers.WithLabelValues("undecodable").Inc()
	case !s.scope.Has(entry.PubsubTopic, entry.Message.ContentTopic) || !from.hasAnnounced(ctx, messages.Hash(entry.Hash)):
		s.transfers.WithLabelValues("unannounced").Inc()
	default:
		return []*messages.Entry{entry}
	}
	return nil
}

// decodeTransfer tells the format by the first field: a topic begins with text, and a message with a low tag.
func decodeTransfer(data []byte) (*messages.Entry, error) {
	var fields [3][]byte
	for len(data) > 0 {
		number, kind, size := protowire.ConsumeField(data)
		if size < 0 {
			return nil, protowire.ParseError(size)
		}
		if _, _, tagSize := protowire.ConsumeTag(data); kind == protowire.BytesType && int(number) < len(fields) {
			fields[number], _ = protowire.ConsumeBytes(data[tagSize:])
		}
		data = data[size:]
	}
	in := specified
	if len(fields[1]) > 0 && fields[1][0] >= ' ' {
		in = topical
	}
	topicField, messageField := transferFields(in)
	message := &messages.WakuMessage{}
	if err := proto.Unmarshal(fields[messageField], message); err != nil {
		return nil, err
	}
	return messages.NewEntry(string(fields[topicField]), message, 0), nil
}
