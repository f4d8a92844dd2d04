package transport

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
	"github.com/wakurouter/wakurouter/transport/internal/enrtree"
)

// DefaultDNSInterval is how often a tree is read again.
const DefaultDNSInterval = enrtree.DefaultInterval

const (
	// maxListed bounds the relay peers, or store peers, that one tree names.
	maxListed = relayPlaces
	// readsBeforeWarning lets a lost packet pass.
	readsBeforeWarning = 3
)

// trees is what the node's readers of DNS share.
type trees struct {
	server enrtree.NameServer

	mu sync.Mutex
	// warnings has the lasting trouble of each reader.
	warnings map[*enrtree.Reader]*messages.Warning
}

// IsTree reports whether a peer's address is meant as an enrtree:// URL. It is for package supervisor.
func IsTree(address string) bool { return enrtree.IsURL(address) }

func parseTrees(texts []string) (urls []enrtree.URL, err error) {
	for _, text := range texts {
		url, err := enrtree.ParseURL(text)
		if err != nil {
			return nil, err
		}
		if !slices.Contains(urls, url) {
			urls = append(urls, url)
		}
	}
	return urls, nil
}

func treesAmong(addresses []string) []string {
	return slices.DeleteFunc(slices.Clone(addresses), func(address string) bool { return !IsTree(address) })
}

// startTrees waits for no answer, so that DNS cannot keep a node from starting.
func (s *Server) startTrees() error {
	c := s.config
	server, serverErr := enrtree.ParseNameServer(c.NameServer)
	open, openErr := parseTrees(slices.Concat(c.DNSDiscovery, treesAmong(c.EntryNodes)))
	if err := cmp.Or(serverErr, openErr); err != nil {
		return err
	}
	s.trees.server, s.trees.warnings = server, map[*enrtree.Reader]*messages.Warning{}
	for _, url := range open {
		source := book.Source{Kind: book.DNS, Name: url.Domain, Reach: server.Reach()}
		s.tasks.Go(func() {
			s.followTree(s.ctx, url, func(records []*enr.Record) error {
				return s.noneTaken(records, func(record *enr.Record) error { return s.book.Add(record, source) })
			})
		})
	}
	return nil
}

// noneTaken offers each record of another node, and explains if all are refused. A stale one shows that its node is known.
func (s *Server) noneTaken(records []*enr.Record, take func(*enr.Record) error) (why error) {
	if len(records) == 0 {
		return errors.New("it lists no node")
	}
	taken := false
	for _, record := range records {
		if record.ID() == s.host.ID() {
			continue
		}
		if err := take(record); err == nil || enr.Reason(err) == book.Stale {
			taken = true
		} else {
			why = err
		}
	}
	switch {
	case taken:
		return nil
	case enr.Reason(why) == book.OutOfReach:
		return fmt.Errorf("%w (a tree of private addresses needs name-server, set to a private one)", why)
	}
	return why
}

// followTree reads a tree until ctx ends. take says what keeps its records from being of use.
func (s *Server) followTree(ctx context.Context, url enrtree.URL, take func([]*enr.Record) error) {
	reader, log := enrtree.NewReader(url, s.trees.server.Direct()), s.node.Logger.With("tree", url.Domain)
	var failures int
	var logged string
	digest := func(listing enrtree.Listing) {
		for _, fault := range listing.Faults {
			s.book.CountRefusal(book.DNS, enr.Reason(fault))
		}
		var warning *messages.Warning
		useless := take(listing.Records)
		if failures++; listing.Err == nil {
			failures = 0
		}
		if failures >= readsBeforeWarning {
			warning = &messages.Warning{Kind: "dns_tree_unreadable", Text: fmt.Sprintf("the DNS tree at %s cannot be read whole: %v", url.Domain, listing.Err)}
		} else if failures == 0 && useless != nil {
			warning = &messages.Warning{Kind: "dns_tree_unusable", Text: fmt.Sprintf("the DNS tree at %s cannot be used as it is: %v", url.Domain, useless)}
		}
		s.trees.warn(reader, warning)

		fault := cmp.Or(listing.Err, cmp.Or(listing.Faults...), useless)
		news := fmt.Sprint(len(listing.Records), enr.Reason(fault), fault == nil)
		switch {
		case news == logged:
		case fault == nil:
			log.Info("read a DNS tree", "records", len(listing.Records))
		default:
			log.Warn("a DNS tree has faults, and will be read again", "records", len(listing.Records), "reason", enr.Reason(fault), "error", fault)
		}
		logged = news
	}
	s.node.Supervise(ctx, "dns-reader", func(ctx context.Context) {
		reader.Follow(ctx, cmp.Or(s.config.DNSInterval, DefaultDNSInterval), digest)
	})
	s.trees.warn(reader, nil)
}

func (t *trees) warn(reader *enrtree.Reader, warning *messages.Warning) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.warnings[reader] = warning; warning == nil {
		delete(t.warnings, reader)
	}
}

// Warnings tells once of each trouble, though a tree may be read for several ends.
func (t *trees) Warnings() (warnings []*messages.Warning) {
	t.mu.Lock()
	defer t.mu.Unlock()
	warnings = slices.Collect(maps.Values(t.warnings))
	slices.SortFunc(warnings, func(a, b *messages.Warning) int { return cmp.Compare(a.Text, b.Text) })
	return slices.CompactFunc(warnings, func(a, b *messages.Warning) bool { return a.Text == b.Text })
}

// eachListed runs work for each other node of a tree that has a capability, for as
// long as the tree lists it at the same addresses. It returns when ctx and all the work have ended.
func (s *Server) eachListed(ctx context.Context, url enrtree.URL, needed enr.Capabilities, work func(context.Context, *enr.Record)) {
	type member struct {
		record *enr.Record
		stop   func()
	}
	members := map[peer.ID]member{}
	s.followTree(ctx, url, func(records []*enr.Record) error {
		listed, err := s.choose(records, needed)
		for id, m := range members {
			if record := listed[id]; record == nil || !slices.EqualFunc(record.Addresses(), m.record.Addresses(), ma.Multiaddr.Equal) {
				m.stop()
				delete(members, id)
			}
		}
		for id, record := range listed {
			if _, has := members[id]; !has {
				members[id] = member{record, goUntilStopped(ctx, func(ctx context.Context) { work(ctx, record) })}
			}
		}
		return err
	})
	for _, m := range members {
		m.stop()
	}
}

// choose returns the records that can be named peers, and why there are none or too many.
func (s *Server) choose(records []*enr.Record, needed enr.Capabilities) (map[peer.ID]*enr.Record, error) {
	listed := map[peer.ID]*enr.Record{}
	var overflow error
	err := s.noneTaken(records, func(record *enr.Record) (err error) {
		cluster, names := record.Cluster()
		switch {
		case !record.Capabilities().Has(needed):
			return errors.New("its nodes do not serve the protocol")
		case names && cluster != s.node.Cluster.ID:
			err = enr.Refuse(book.OtherCluster, "the record is of cluster %d, not %d", cluster, s.node.Cluster.ID)
		case len(record.Addresses()) == 0:
			err = enr.Refuse(book.NoAddress, "the record has no address")
		case !slices.ContainsFunc(record.Addresses(), s.trees.server.Reach().MayAllow):
			err = enr.Refuse(book.OutOfReach, "the record has only private or local addresses, and its source is not there")
		case len(listed) == maxListed:
			overflow = enr.Refuse(book.NoRoom, "only %d of its nodes can be named peers", maxListed)
			err = overflow
		default:
			listed[record.ID()] = record
			return nil
		}
		s.book.CountRefusal(book.DNS, enr.Reason(err))
		return err
	})
	return listed, cmp.Or(err, overflow)
}

// EachStoreNode runs work for each other node of a tree that keeps history, for as long as the tree lists it,
// with an address for client.Dial. It returns when ctx and all the work have ended. It is for package supervisor.
func (s *Server) EachStoreNode(ctx context.Context, tree string, work func(ctx context.Context, address string)) {
	if url, err := enrtree.ParseURL(tree); err == nil { // the caller has checked
		s.eachListed(ctx, url, enr.Store, func(ctx context.Context, record *enr.Record) {
			work(ctx, url.String()+"/p2p/"+record.ID().String())
		})
	}
}
