package supervisor

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/supervisor/internal/catchup"
	"github.com/wakurouter/wakurouter/supervisor/internal/ranges"
	"github.com/wakurouter/wakurouter/supervisor/internal/storesync"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/client"
)

// The defaults of Config.CatchUpInterval and Config.CatchUpWindow.
const (
	DefaultCatchUpInterval = 30 * time.Second
	DefaultCatchUpWindow   = 24 * time.Hour
)

// intervalsPerOffer makes the rounds that the node begins with nwaku as far apart as nwaku's own, by default.
const intervalsPerOffer = 10

// StoreSync says with whom a node compares its history when they ask, and what. The zero value is the
// messages of Waku v2, with the store peers and the named relay peers.
type StoreSync struct {
	// Off answers nobody. The node still asks its own store peers.
	Off bool
	// Anyone answers every peer, and stores what it sends. That suits only a closed network.
	Anyone bool
	// Envelopes adds those of Waku v1, between our own nodes and with named peers only. If there are
	// EnvelopeTopics, as messages.MailContentTopic gives them, it adds only those.
	Envelopes      bool
	EnvelopeTopics []string
}

func (s StoreSync) envelopes() ranges.Scope {
	if !s.Envelopes {
		return ranges.Scope{}
	}
	return ranges.NewScope([]string{messages.MailTopic}, s.EnvelopeTopics)
}

// storePeers is the node's part in keeping archives alike. Without history it is empty.
type storePeers struct {
	catalog *ranges.Catalog
	circle  *storesync.Circle
	archive catchup.Archive
	// service is nil if the node answers nobody, and following if it has no store peers.
	service   *storesync.Service
	following *catchup.Following
}

func (c Config) sharesStore() bool {
	_, isEmbedded := c.Store.(*pebble.Backend)
	return !isEmbedded
}

// openCatalog comes before the tree, which tells it of every write.
func (n *Node) openCatalog() error {
	if c := n.config; c.Store != nil {
		n.storePeers.catalog = ranges.NewCatalog(c.Store, c.sharesStore())
	}
	return nil
}

func (p *storePeers) isInvited(id peer.ID) bool { return p.circle != nil && p.circle.HasStorePeer(id) }

func (p *storePeers) mount(h host.Host) {
	if p.service != nil {
		p.service.Mount(h)
	}
}

// prepareSync comes before the network, so that no store peer is taken for a stranger.
func (n *Node) prepareSync() error {
	c, p := n.config, &n.storePeers
	if c.Store == nil {
		return nil
	}
	p.archive, p.circle = n.archive(n.metrics), storesync.NewCircle(n.identity, n.namedRelayPeers)
	for _, address := range c.StorePeers {
		if id, err := client.NodeID(address); err == nil { // a tree's nodes are added as they are found
			p.circle.AddStorePeer(id)
		}
	}
	if c.hasNetwork() && !c.StoreSync.Off {
		p.service = storesync.New(storesync.Config{
			Store: c.Store, Catalog: p.catalog, Cluster: c.Cluster, Envelopes: c.StoreSync.envelopes(), Circle: p.circle, Anyone: c.StoreSync.Anyone,
			Horizon: p.archive.Horizon, Add: p.archive.Add, Logger: c.Logger, Metrics: n.metrics,
		})
		n.onClose(func() error {
			p.service.Close()
			return nil
		})
	}
	return nil
}

func (n *Node) namedRelayPeers() (ids []peer.ID) {
	if server := n.server.Load(); server != nil {
		for _, link := range server.RelayLinks() {
			ids = append(ids, link.Peer)
		}
	}
	return ids
}

// catchUp follows the store peers. It meets them as a light peer, under a key of
// its own, so that they do not take the connection for the relay's.
func (n *Node) catchUp() error {
	c, p := n.config, &n.storePeers
	if len(c.StorePeers) == 0 {
		return nil
	}
	p.following = catchup.Follow(catchup.Config{
		Archive: p.archive, Catalog: p.catalog, Envelopes: c.StoreSync.envelopes(), Peers: slices.Compact(slices.Sorted(slices.Values(c.StorePeers))),
		Each: n.eachStorePeer, Dial: n.dialStorePeer,
		Interval: cmp.Or(c.CatchUpInterval, DefaultCatchUpInterval), Window: cmp.Or(c.CatchUpWindow, DefaultCatchUpWindow),
		Cluster: c.Cluster.ID, Notes: catchup.OpenNotes(c.DataDir, c.Logger), Logger: c.Logger, Metrics: n.metrics, Supervise: n.tree.Supervise,
	})
	n.Watch(p.following.Warnings)
	n.onClose(func() error {
		p.following.Stop()
		return nil
	})
	return nil
}

func (n *Node) dialStorePeer(ctx context.Context, address string) (catchup.Conn, error) {
	id, err := client.NodeID(address)
	if err != nil {
		return nil, err
	}
	return n.dialUnlessBanned(ctx, id, address, client.Config{
		Store: client.StoreV3, NameServer: n.config.Network.NameServer, Identity: n.storePeers.circle.KeyToFollow(id),
	})
}

// eachStorePeer follows the node at an address, or each node of a tree, and counts it as named meanwhile.
func (n *Node) eachStorePeer(ctx context.Context, address string, follow func(context.Context, string)) {
	named := func(ctx context.Context, address string) {
		var offers sync.WaitGroup
		if id, err := client.NodeID(address); err == nil {
			defer n.storePeers.circle.AddStorePeer(id)()
			offers.Go(func() { n.offerSync(ctx, id) })
		}
		follow(ctx, address)
		offers.Wait()
	}
	if transport.IsTree(address) {
		n.server.Load().EachStoreNode(ctx, address, named)
	} else {
		named(ctx, address)
	}
}

func (n *Node) offerSync(ctx context.Context, id peer.ID) {
	service := n.storePeers.service
	if service == nil {
		return
	}
	n.tree.Supervise(ctx, "sync-offer", func(ctx context.Context) {
		for {
			select {
			case <-time.After(intervalsPerOffer * cmp.Or(n.config.CatchUpInterval, DefaultCatchUpInterval)):
				service.Offer(ctx, id)
			case <-ctx.Done():
				return
			}
		}
	})
}
