package mail

import (
	"errors"
	"fmt"
	"os"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/mail/internal/devp2p"
)

// dismissal is a cause for ending a connection: its label in metrics, and the
// reason that the peer is given.
type dismissal struct {
	label  string
	reason devp2p.Reason
}

func (d dismissal) Error() string { return d.label }
func (d dismissal) Unwrap() error { return d.reason }

// because adds the detail for the log.
func (d dismissal) because(err error) error { return fmt.Errorf("%w: %w", d, err) }

var (
	errHandshake      = dismissal{"handshake", devp2p.ProtocolError}
	errFull           = dismissal{"too_many_peers", devp2p.TooManyPeers}
	errAddressFull    = dismissal{"too_many_peers_at_address", devp2p.TooManyPeers}
	errReplaced       = dismissal{"replaced", devp2p.AlreadyConnected}
	errNoStatus       = dismissal{"no_status", devp2p.ReadTimeout}
	errMalformed      = dismissal{"malformed", devp2p.ProtocolError}
	errRequestRefused = dismissal{"request_refused", devp2p.SubprotocolError}
	errNoSession      = dismissal{"subscription_refused", devp2p.SubprotocolError}
	errShutdown       = dismissal{string(messages.CloseShutdown), devp2p.Quitting}
)

func disconnectLabel(cause error) string {
	if d, ok := errors.AsType[dismissal](cause); ok {
		return d.label
	}
	switch {
	case errors.Is(cause, devp2p.ErrOversized):
		return "oversized"
	case errors.Is(cause, devp2p.ProtocolError):
		return errMalformed.label
	case errors.Is(cause, devp2p.ReadTimeout):
		return "silent"
	case errors.Is(cause, os.ErrDeadlineExceeded):
		return string(messages.CloseStalled)
	}
	return "left"
}
