package supervisor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor/internal/bans"
	"github.com/wakurouter/wakurouter/supervisor/internal/storesync"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/client"
)

// Ban keeps a target from the node and the node from it, for a duration or, with zero, until Unban. A target
// is a peer's id, an IP address, or a range such as 192.0.2.0/24. Its connections are closed, also on a host of
// the caller's, and their peers' subscriptions end, as do those of a banned id that is away. A ban replaces any
// on the same target, and outlives the process if there is a DataDir. If it holds but could not be saved, it
// is returned with an error, and the node goes on trying.
func (n *Node) Ban(target string, duration time.Duration, reason string) (*messages.Ban, error) {
	whom, err := transport.ParseTarget(target)
	if err != nil {
		return nil, err
	}
	ban, peers, err := n.bans.Add(whom, duration, reason)
	for _, peer := range peers {
		n.tree.Dismiss(peer, messages.CloseBanned)
	}
	return ban, err
}

// Unban lifts the ban on exactly that target. It fails with CODE_NOT_FOUND if there is none.
func (n *Node) Unban(target string) error {
	whom, err := transport.ParseTarget(target)
	if err != nil {
		return err
	}
	return n.bans.Remove(whom)
}

// Bans lists those in force, oldest first.
func (n *Node) Bans() []*messages.Ban { return n.bans.All() }

// Disconnect closes the connections of a target, which is as for Ban, and returns how many. Their
// peers keep their subscriptions and may come back, and a named peer is dialled again.
func (n *Node) Disconnect(target string) (connections int, err error) {
	whom, err := transport.ParseTarget(target)
	if err != nil {
		return 0, err
	}
	return n.bans.Disconnect(whom), nil
}

// openBans refuses to start on a file that it cannot read, which would let everyone back in.
func (n *Node) openBans() (err error) {
	c := n.config
	config := bans.Config{Save: func([]byte) error { return nil }, OtherName: n.followerOf, Logger: c.Logger, Metrics: n.metrics}
	path := filepath.Join(c.DataDir, bansFile)
	if c.DataDir != "" {
		config.Save = func(encoded []byte) error { return writeDurably(path, string(encoded)) }
		config.Saved, err = os.ReadFile(path)
	}
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		n.bans, err = bans.Open(config)
	}
	if err != nil {
		return fmt.Errorf("cannot read the bans in %s: %w (mend the file, or remove it to lift them all)", path, withoutPath(err))
	}
	n.onClose(n.bans.Close)
	return nil
}

// followerOf returns the id under which a peer would come for this node's history.
func (n *Node) followerOf(name string) string {
	id, err := peer.Decode(name)
	if err != nil {
		return name
	}
	return storesync.NewCircle(n.identity, nil).FollowerOf(id).String()
}

// unlessBanned adds to a hook, so that a subscribe which a ban has overtaken leaves nothing behind.
func (n *Node) unlessBanned(hook func(string, *messages.Subscribe) error) func(string, *messages.Subscribe) error {
	return func(peer string, request *messages.Subscribe) error {
		switch {
		case n.bans.IsBanned(peer, netip.Addr{}):
			return messages.CloseBanned
		case hook == nil:
			return nil
		}
		return hook(peer, request)
	}
}

// watchBans also ends the subscriptions that a crash has kept a ban from ending.
func (n *Node) watchBans() error {
	n.Watch(n.bans.Warnings)
	n.WatchLimits(n.bans.Limits)
	for _, ban := range n.bans.All() {
		n.tree.Dismiss(ban.GetTarget(), messages.CloseBanned)
	}
	return nil
}

// dialUnlessBanned holds a connection to a store peer to the bans, though it is not on the node's host.
func (n *Node) dialUnlessBanned(ctx context.Context, id peer.ID, address string, config client.Config) (*client.Conn, error) {
	config.CheckAddress = func(ip netip.Addr) error {
		if n.bans.Refuses("dial", id.String(), ip) {
			return messages.CloseBanned
		}
		return nil
	}
	var remote netip.AddrPort
	config.WrapSocket = func(socket net.Conn) net.Conn {
		remote, _ = netip.ParseAddrPort(socket.RemoteAddr().String()) // it is TCP
		return socket
	}
	conn, err := client.Dial(ctx, address, config)
	if err != nil {
		return nil, err
	}
	leave := n.bans.Attend(func(_ messages.CloseReason, isMeant func(string, netip.Addr) bool) {
		if conn.Err() == nil && isMeant(id.String(), remote.Addr()) {
			go conn.Close()
		}
	})
	go func() {
		<-conn.Done()
		leave()
	}()
	if err := config.CheckAddress(remote.Addr()); err != nil { // a ban that came during the dial
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}
