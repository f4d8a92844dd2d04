package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
	"github.com/wakurouter/wakurouter/transport/internal/enrtree"
)

const (
	// maxAddresses bounds those of one record that are tried, each of which may take a timeout.
	maxAddresses = 3
	// maxPerSource bounds the nodes taken from one tree, or from one node's answer.
	maxPerSource = 16
)

// found is a node that a tree or another node has told of.
type found struct {
	*enr.Record
	addresses []address
}

// parseNode reads a multiaddr or a record.
func parseNode(text string) ([]address, error) {
	if !enr.IsText(text) {
		to, err := parseAddress(text)
		return []address{to}, err
	}
	record, err := enr.Parse(text)
	if err != nil {
		return nil, fmt.Errorf("node address %.40q: %w", text, err)
	}
	if addresses := addressesOf(record, book.Anywhere); len(addresses) > 0 {
		return addresses, nil
	}
	return nil, fmt.Errorf("the record of %s has no TCP or WebSocket address", record.ID())
}

// NodeID returns the peer id of the one node that an address for Dial names, without looking anything up.
// It serves the node's own packages, and programs have no need of it.
func NodeID(node string) (peer.ID, error) {
	if _, id, isOne := strings.Cut(strings.TrimSpace(node), "/p2p/"); isOne && enrtree.IsURL(node) {
		return peer.Decode(id)
	}
	addresses, err := parseNode(node)
	if err != nil {
		return "", err
	}
	return addresses[0].node, nil
}

// addressesOf returns those of a record that its source may name.
func addressesOf(record *enr.Record, reach book.Reach) (addresses []address) {
	for _, multiaddr := range record.Addresses() {
		to, err := splitAddress(multiaddr.String() + "/p2p/" + record.ID().String())
		if to.barred = book.Anywhere &^ reach; err == nil && to.seemsAllowed() && len(addresses) < maxAddresses {
			addresses = append(addresses, to)
		}
	}
	return addresses
}

// seemsAllowed judges by the host's text, which is all that can be done when a proxy looks
// it up. A name must have a dot, and not end as a number or this machine's name does.
func (a address) seemsAllowed() bool {
	reach := book.Anywhere &^ a.barred
	if ip, err := netip.ParseAddr(a.host); err == nil {
		return reach.Allows(ip)
	}
	labels := strings.Split(strings.ToLower(strings.TrimRight(a.host, ".")), ".")
	last := labels[len(labels)-1]
	return reach&book.Loopback != 0 || len(labels) > 1 && last != "localhost" && last[0] > '9'
}

// usable returns the records that serve light peers at an address in reach, those with history first.
func usable(records []*enr.Record, reachOf func(*enr.Record) book.Reach) (nodes []found) {
	for _, record := range records {
		serves := record.Capabilities()&(enr.Filter|enr.Lightpush|enr.Store) != 0
		if addresses := addressesOf(record, reachOf(record)); serves && len(addresses) > 0 {
			nodes = append(nodes, found{record, addresses})
		}
	}
	slices.SortStableFunc(nodes, func(a, b found) int { return cmp.Compare(b.Capabilities()&enr.Store, a.Capabilities()&enr.Store) })
	return nodes
}

// tree reads one enrtree:// URL, by way of the proxy if there is one.
type tree struct {
	url    enrtree.URL
	reader *enrtree.Reader
	reach  book.Reach
}

func newTree(text string, config Config) (*tree, error) {
	url, urlErr := enrtree.ParseURL(text)
	server, serverErr := enrtree.ParseNameServer(config.NameServer)
	dial, proxyErr := ProxyDialer(config.Proxy)
	if err := cmp.Or(urlErr, serverErr, proxyErr); err != nil {
		return nil, err
	}
	lookup := server.Direct()
	if config.Proxy != "" {
		if server == (enrtree.NameServer{}) {
			return nil, fmt.Errorf("a proxy cannot look up the tree at %s by itself: set a name server, which is then asked through it", url.Domain)
		}
		lookup = server.Through(dial)
	}
	return &tree{url, enrtree.NewReader(url, lookup), server.Reach()}, nil
}

// read may return nodes beside an error, if only a part of the tree was read.
func (t *tree) read(ctx context.Context, config Config) ([]found, error) {
	listing := t.reader.Read(ctx)
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if listing.Err == nil && len(listing.Faults) > 0 {
		config.logger().Warn("refused a part of a DNS tree", "count", len(listing.Faults), "first", listing.Faults[0])
	}
	nodes, err := usable(listing.Records, func(*enr.Record) book.Reach { return t.reach }), listing.Err
	if err == nil && len(nodes) == 0 {
		err = fmt.Errorf("%s lists %d nodes, and none that serves light peers at an address in reach (a private one needs a name server that is private too)",
			t.url.Domain, len(listing.Records))
	}
	if err != nil {
		return nodes, fmt.Errorf("DNS tree: %w", err)
	}
	return nodes, nil
}

// resolve returns where a multiaddr, a record or a tree leads.
func resolve(ctx context.Context, text string, config Config) (addresses []address, err error) {
	if !enrtree.IsURL(text) {
		return parseNode(text)
	}
	url, id, isOne := strings.Cut(strings.TrimSpace(text), "/p2p/")
	t, err := newTree(url, config)
	if err != nil {
		return nil, err
	}
	nodes, err := t.read(ctx, config)
	if nodes = slices.DeleteFunc(nodes, func(f found) bool { return isOne && f.ID().String() != id }); len(nodes) == 0 {
		return nil, cmp.Or(err, fmt.Errorf("the DNS tree at %s does not list %.60q", t.url.Domain, id))
	}
	for _, n := range nodes[:min(len(nodes), maxPerSource)] {
		addresses = append(addresses, n.addresses...)
	}
	return addresses, nil
}

// dialAny tries each address in turn.
func dialAny(ctx context.Context, addresses []address, config Config) (*Conn, error) {
	var failures []error
	for _, to := range addresses {
		conn, err := dial(ctx, to, config)
		if err == nil || ctx.Err() != nil {
			return conn, err
		}
		failures = append(failures, err)
	}
	return nil, errors.Join(failures...)
}
