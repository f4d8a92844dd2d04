package devp2p

import (
	"fmt"

	"github.com/ethereum/go-ethereum/rlp"
)

// Reason is the number in a Disconnect packet. An error that wraps one has it
// sent to the peer.
type Reason uint8

// The reasons that we give.
const (
	Requested          Reason = 0x00
	ProtocolError      Reason = 0x02
	UselessPeer        Reason = 0x03
	TooManyPeers       Reason = 0x04
	AlreadyConnected   Reason = 0x05
	Quitting           Reason = 0x08
	UnexpectedIdentity Reason = 0x09
	ReadTimeout        Reason = 0x0b
	SubprotocolError   Reason = 0x10
)

var reasonTexts = map[Reason]string{
	Requested:          "disconnect requested",
	ProtocolError:      "breach of protocol",
	UselessPeer:        "useless peer",
	TooManyPeers:       "too many peers",
	AlreadyConnected:   "already connected",
	Quitting:           "shutting down",
	UnexpectedIdentity: "unexpected identity",
	ReadTimeout:        "read timeout",
	SubprotocolError:   "subprotocol error",
}

func (r Reason) Error() string {
	if text, known := reasonTexts[r]; known {
		return text
	}
	return fmt.Sprintf("reason %d", uint8(r))
}

func (r Reason) encode() []byte {
	number := rlp.AppendUint64(nil, uint64(r))
	return append([]byte{0xc0 + byte(len(number))}, number...)
}

// Disconnected is the error of a connection that the peer ended with a reason.
// It does not wrap the reason, which is not to be sent back.
type Disconnected struct{ Reason Reason }

func (d Disconnected) Error() string { return "the peer disconnected: " + d.Reason.Error() }

// decodeDisconnect reads a reason in a list or, as some clients send it, bare.
func decodeDisconnect(body []byte) Disconnected {
	if content, _, err := rlp.SplitList(body); err == nil {
		body = content
	}
	if content, _, err := rlp.SplitString(body); err == nil && len(content) == 1 {
		return Disconnected{Reason(content[0])}
	}
	return Disconnected{Requested}
}
