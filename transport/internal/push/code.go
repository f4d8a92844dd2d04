package push

import (
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/messages"
)

// closeCodes gives libp2p's code for a reason where it has one, and else ours.
func closeCodes() map[messages.CloseReason]network.ConnErrorCode {
	return map[messages.CloseReason]network.ConnErrorCode{
		messages.CloseSuperseded:     network.ConnSupplanted,
		messages.CloseShutdown:       network.ConnShutdown,
		messages.CloseBanned:         network.ConnGated,
		messages.CloseSlowConsumer:   0x5701,
		messages.CloseMemoryPressure: 0x5702,
		messages.CloseStalled:        0x5703,
		messages.CloseInternal:       0x5704,
		messages.CloseHistoryGap:     0x5705,
		messages.CloseRefused:        0x5706,
		messages.CloseDisconnected:   0x5707,
	}
}

// CodeOf returns the code that tells a peer why its connection is closed.
func CodeOf(reason messages.CloseReason) network.ConnErrorCode { return closeCodes()[reason] }

// ReasonOf is the reverse of CodeOf. It returns "" for any other code.
func ReasonOf(code network.ConnErrorCode) messages.CloseReason {
	for reason, known := range closeCodes() {
		if known == code {
			return reason
		}
	}
	return ""
}
