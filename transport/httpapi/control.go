package httpapi

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

const (
	bansPath       = "/admin/v1/bans"
	disconnectPath = "/admin/v1/peers/disconnect"
	// maxOrderSize holds the addresses of as many peers as a node can name.
	maxOrderSize = 256 << 10
)

// controller is a Node that takes an operator's orders, as *supervisor.Node does.
type controller interface {
	NamedPeers() []string
	AddPeer(address string) error
	RemovePeer(addressOrID string) error
	Disconnect(target string) (int, error)
	Ban(target string, duration time.Duration, reason string) (*messages.Ban, error)
	Unban(target string) error
	Bans() []*messages.Ban
}

// order is a request of the operator's. A handler that returns an error has not replied.
type order struct {
	controller
	monitor *monitor
	w       http.ResponseWriter
	r       *http.Request
}

// controlRoutes change whom the node deals with.
func (s *Server) controlRoutes() map[string]http.Handler {
	routes := map[string]http.Handler{}
	for pattern, handle := range map[string]func(order) error{
		"GET /admin/v1/peers/named": order.listNamed,
		"POST /admin/v1/peers":      order.addPeers,
		"DELETE /admin/v1/peers":    order.removePeers,
		"POST " + disconnectPath:    order.disconnect,
		"GET " + bansPath:           order.listBans,
		"POST " + bansPath:          order.ban,
		"DELETE " + bansPath:        order.unban,
	} {
		routes[pattern] = s.withNode(func(m *monitor, w http.ResponseWriter, r *http.Request) {
			if node, is := m.node.(controller); !is {
				http.Error(w, "this node takes no orders", http.StatusNotImplemented)
			} else if failure := messages.AsFailure(handle(order{node, m, w, r})); failure != nil {
				http.Error(w, failure.GetReason(), statusOf(failure))
			}
		})
	}
	return routes
}

// failOrder is for a status that need not be among the node's own codes.
func failOrder(status int32, format string, args ...any) error {
	return messages.Failf(messages.Code(status), format, args...)
}

// readOrder refuses a field that it does not know, since a misspelt duration would ban for ever.
func readOrder[Body any](o order, example string) (body Body, err error) {
	// No browser sends this type to another origin without asking first.
	if mediaType, _, _ := mime.ParseMediaType(o.r.Header.Get("Content-Type")); mediaType != "application/json" {
		return body, failOrder(http.StatusUnsupportedMediaType, "the request needs the header Content-Type: application/json")
	}
	raw, err := io.ReadAll(http.MaxBytesReader(o.w, o.r.Body, maxOrderSize))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return body, failOrder(http.StatusRequestEntityTooLarge, "the body is over %d bytes", maxOrderSize)
	}
	guestOf(o.r).letIn(true)
	decoder := json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(raw, []byte("\ufeff"))))
	decoder.DisallowUnknownFields()
	if err = cmp.Or(err, decoder.Decode(&body)); err == nil && decoder.More() {
		err = errors.New("it holds more than one value")
	}
	if err != nil {
		return body, failOrder(http.StatusBadRequest, "the body is not JSON such as %s: %.200s", example, err.Error())
	}
	return body, nil
}

func (o order) say(status int, text string) error {
	o.w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	o.w.WriteHeader(status)
	_, _ = fmt.Fprint(o.w, text) // it fails only when the client has gone
	return nil
}
