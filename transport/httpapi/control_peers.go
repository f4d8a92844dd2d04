package httpapi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport"
)

// linkPatience is how long an order to add peers waits for messages to flow with them.
const linkPatience = 10 * time.Second

func (o order) listNamed() error {
	peers := slices.DeleteFunc(relayPeerRows(o.monitor.node.Status()), func(p relayPeerRow) bool { return !p.Named })
	reply(o.w, http.StatusOK, struct {
		Addresses []string       `json:"addresses"`
		Peers     []relayPeerRow `json:"peers"`
	}{orEmpty(o.NamedPeers()), peers})
	return nil
}

func (o order) readAddresses() ([]string, error) {
	return readOrder[[]string](o, `["/ip4/192.0.2.1/tcp/60000/p2p/16Uiu2…"]`)
}

// addPeers answers once they are connected, as nwaku does, so that the next request can count on them.
func (o order) addPeers() error {
	addresses, err := o.readAddresses()
	if err != nil {
		return err
	}
	for _, address := range addresses {
		if err := transport.CheckPeer(address); err != nil {
			return failOrder(http.StatusBadRequest, "no peer was added: %.400s", err.Error())
		}
	}
	var ids []string
	for i, address := range addresses {
		if err := o.AddPeer(address); err != nil {
			return failOrder(int32(messages.AsFailure(err).GetCode()), "%d of %d peers were added: %v", i, len(addresses), err)
		}
		if target, err := transport.ParseTarget(address); err == nil { // a tree has no id to wait for
			ids = append(ids, target.Peer)
		}
	}
	if unreached := o.awaitLinks(ids); len(unreached) > 0 {
		return o.say(http.StatusAccepted, strings.Join(unreached, "\n")+"\n")
	}
	return o.say(http.StatusOK, "OK")
}

// awaitLinks returns a line for each of the peers that is still not connected.
func (o order) awaitLinks(ids []string) (unreached []string) {
	ctx, cancel := context.WithTimeout(o.r.Context(), linkPatience)
	defer cancel()
	for status := o.monitor.node.Status(); ; status = o.monitor.node.Status() {
		troubled := slices.DeleteFunc(relayPeerRows(status), func(p relayPeerRow) bool {
			return !slices.Contains(ids, p.ID) || p.Problem == ""
		})
		if len(troubled) == 0 || ctx.Err() != nil {
			for _, p := range troubled {
				if !p.Connected {
					unreached = append(unreached, fmt.Sprintf("peer %s is named, and the node will keep trying it: %s", p.ID, p.Problem))
				}
			}
			return unreached
		}
		select {
		case <-time.After(statusFreshFor / 2):
		case <-ctx.Done():
		}
	}
}

// removePeers removes all that it can, and tells of the rest.
func (o order) removePeers() error {
	addresses, err := o.readAddresses()
	if err != nil {
		return err
	}
	var failures []error
	for _, address := range addresses {
		failures = append(failures, o.RemovePeer(address))
	}
	if first := messages.AsFailure(cmp.Or(failures...)); first != nil {
		return failOrder(int32(first.GetCode()), "%v", errors.Join(failures...))
	}
	return o.say(http.StatusOK, "OK")
}

func (o order) disconnect() error {
	body, err := readOrder[struct {
		Target string `json:"target"`
	}](o, `{"target": "192.0.2.0/24"}`)
	if err != nil {
		return err
	}
	connections, err := o.Disconnect(body.Target)
	if err != nil {
		return err
	}
	if connections == 0 {
		return failOrder(http.StatusNotFound, "%s has no connection to the node", strings.TrimSpace(body.Target))
	}
	reply(o.w, http.StatusOK, struct {
		Connections int `json:"connections"`
	}{connections})
	return nil
}
