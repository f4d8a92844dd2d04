package transport

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
	"github.com/wakurouter/wakurouter/transport/internal/walker"
)

// DefaultDiscv5Listen is nwaku's port, on every interface.
const DefaultDiscv5Listen = "0.0.0.0:9000"

// lowestDiscv5Port is the first that go-ethereum, and so go-waku, takes from a record.
const lowestDiscv5Port = 1025

// Discv5 is how a node takes part in discv5. The zero value is off.
type Discv5 struct {
	// Start turns it on. Give it discv5.Start, from the package below this one, which links go-ethereum.
	Start func(Discv5Node) (Discv5Table, error)
	// Listen is the UDP address, as HOST:PORT. Empty means DefaultDiscv5Listen, and port 0 picks a free one.
	Listen string
	// AnnouncePort is the UDP port in the node's record, behind NAT. Zero means the one listened on.
	AnnouncePort uint16
	// Bootnodes are records, as enr:…, of nodes to start from. Those found in other ways serve too.
	Bootnodes []string
}

// Discv5Node is what a table needs of the node. It is for package discv5.
type Discv5Node struct {
	// Key is the node's secp256k1 key.
	Key []byte
	// Socket is closed with the table.
	Socket walker.PacketConn
	Logger *slog.Logger
	// Refused counts bad input under a reason.
	Refused func(reason string)
}

// Discv5Table is a running discv5, in terms of records' RLP. It is for package discv5.
type Discv5Table interface {
	// Publish makes a record the one that the table gives out. It returns that record as
	// it has signed it, which differs only in the sequence number. Calls do not overlap.
	Publish(record []byte) ([]byte, error)
	// Greet pings a node and adds it to the table. It returns the node's current record.
	Greet(record []byte) ([]byte, error)
	// Lookup looks for nodes, and returns those found together with those of the table.
	Lookup() [][]byte
	// Close makes the other methods return at once.
	Close()
}

// discv5 is the node's part in it.
type discv5 struct {
	table     Discv5Table
	socket    *walker.Socket
	port      uint16
	bootnodes []*enr.Record
	walker    *walker.Walker
}

// Validate returns an error for a bootnode or a port that cannot work.
func (d Discv5) Validate() error {
	_, err := d.bootnodes()
	listen, _ := netip.ParseAddrPort(d.Listen) // a name is judged when the node starts
	return cmp.Or(err, checkDiscv5Port(cmp.Or(d.AnnouncePort, listen.Port())))
}

func checkDiscv5Port(port uint16) error {
	if port != 0 && port < lowestDiscv5Port {
		return fmt.Errorf("other nodes ignore discv5 on port %d: use one from %d", port, lowestDiscv5Port)
	}
	return nil
}

func (d Discv5) bootnodes() (records []*enr.Record, err error) {
	for _, text := range d.Bootnodes {
		record, err := enr.Parse(text)
		if err != nil {
			return nil, fmt.Errorf("bootnode %.40q: %w", text, err)
		}
		if _, speaks := record.UDP(); !speaks {
			return nil, fmt.Errorf("bootnode %.40q has no IP address and UDP port: its node has discv5 off, or announces only a name", text)
		}
		records = append(records, record)
	}
	return records, nil
}

// openDiscv5 comes before the node listens, so that no record is signed without the port.
func (s *Server) openDiscv5() error {
	config := s.config.Discv5
	if config.Start == nil {
		return nil
	}
	bootnodes, err := config.bootnodes()
	if err != nil {
		return err
	}
	identity := s.host.Peerstore().PrivKey(s.host.ID())
	key, err := identity.Raw()
	if err != nil || identity.Type() != crypto.Secp256k1 {
		return errors.New("discv5 needs a secp256k1 key")
	}
	conn, err := listenUDP(cmp.Or(config.Listen, DefaultDiscv5Listen))
	if err != nil {
		return fmt.Errorf("cannot listen for discv5: %w", err)
	}
	d := &discv5{socket: walker.Guard(banningSocket{conn, s.doorkeeper()}, s.book), bootnodes: bootnodes}
	d.port = cmp.Or(config.AnnouncePort, conn.LocalAddr().(*net.UDPAddr).AddrPort().Port())
	if err = checkDiscv5Port(d.port); err == nil {
		d.table, err = config.Start(Discv5Node{
			Key: key, Socket: d.socket, Logger: s.node.Logger, Refused: func(reason string) { s.book.CountRefusal(book.Discv5, reason) },
		})
	}
	if err != nil {
		return errors.Join(err, conn.Close())
	}
	s.discv5 = d
	return nil
}

func listenUDP(hostPort string) (*net.UDPConn, error) {
	address, err := net.ResolveUDPAddr("udp", hostPort)
	if err != nil {
		return nil, err
	}
	return net.ListenUDP("udp", address)
}

func (s *Server) startWalker() {
	d := s.discv5
	if d == nil {
		return
	}
	d.walker = walker.New(walker.Config{
		Table: d.table, Socket: d.socket, Book: s.book, Bootnodes: d.bootnodes, Cluster: s.node.Cluster.ID,
		Own: s.record, IsShort: s.manager.Load().IsShort, Metrics: s.node.Metrics,
	})
	s.tasks.Go(func() { s.node.Supervise(s.ctx, "discv5", d.walker.Run) })
}

// publish returns the record as discv5 gives it out, so that the node has only one.
func (d *discv5) publish(record *enr.Record) (*enr.Record, error) {
	signed, err := d.table.Publish(record.Bytes())
	if err != nil {
		return nil, err
	}
	return enr.Decode(signed)
}
