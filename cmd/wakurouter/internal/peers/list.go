package peers

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/printable"
	"github.com/wakurouter/wakurouter/transport"
)

// List is `wakurouter peers list`.
type List struct {
	JSON bool `name:"json" help:"Print a line of JSON for each peer."`
	Node
}

// row is a peer that is connected or named, or a tree of named ones.
type row struct {
	ID       string `json:"id"`
	Address  string `json:"address"`
	Kind     string `json:"kind"`
	Link     string `json:"link"`
	Requests uint64 `json:"requests"`
	Refused  uint64 `json:"refusedRequests"`
	Agent    string `json:"agent"`
	Problem  string `json:"problem,omitempty"`
}

type connectedPeer struct {
	PeerID, Multiaddr, Agent, Mismatch string
	Protocols                          []string
	Inbound                            bool
	Usage                              struct{ Requests, RefusedRequests uint64 }
}

type namedPeers struct {
	Addresses []string
	Peers     []struct{ ID, Address, Problem string }
}

// Run puts the named peers first, and then the busiest.
func (c *List) Run(ctx context.Context) error {
	node, err := c.open(ctx)
	if err != nil {
		return err
	}
	connected, err := decode[[]connectedPeer](node.call(ctx, http.MethodGet, peersPath, nil))
	if err != nil {
		return err
	}
	named, err := decode[namedPeers](node.call(ctx, http.MethodGet, peersPath+"/named", nil))
	if err != nil {
		return err
	}
	rows := rowsOf(connected, named)
	if c.JSON {
		return printJSON(rows)
	}
	var table [][]string
	for _, r := range rows {
		note := strings.TrimSuffix(r.Agent+": "+r.Problem, ": ")
		table = append(table, []string{r.ID, r.Address, r.Kind, r.Link, fmt.Sprint(r.Requests), fmt.Sprint(r.Refused), strings.TrimPrefix(note, ": ")})
	}
	return printTable([]string{"PEER", "ADDRESS", "KIND", "LINK", "REQUESTS", "REFUSED", "AGENT"}, table, "no peer is connected or named")
}

func rowsOf(connected []connectedPeer, named namedPeers) (rows []row) {
	var others []row
	for _, p := range connected {
		others = append(others, p.row())
	}
	slices.SortStableFunc(others, func(a, b row) int { return cmp.Compare(b.Requests, a.Requests) })
	for _, address := range named.Addresses {
		if transport.IsTree(address) {
			rows = append(rows, row{Address: address, Kind: "tree"})
		}
	}
	for _, p := range named.Peers {
		r := row{ID: p.ID, Address: p.Address, Link: "down"}
		if at := slices.IndexFunc(others, func(other row) bool { return other.ID == p.ID }); at >= 0 {
			r = others[at]
			others = slices.Delete(others, at, at+1)
		}
		r.Kind, r.Problem = "named", cmp.Or(r.Problem, p.Problem)
		rows = append(rows, r)
	}
	return append(rows, others...)
}

func (p connectedPeer) row() row {
	address, id, _ := strings.Cut(p.Multiaddr, "/p2p/")
	r := row{
		ID: cmp.Or(p.PeerID, id), Address: address, Kind: "light", Link: "out",
		Requests: p.Usage.Requests, Refused: p.Usage.RefusedRequests, Agent: p.Agent, Problem: p.Mismatch,
	}
	if p.Inbound {
		r.Link = "in"
	}
	if p.PeerID != "" {
		r.Kind = "v1"
	} else if slices.Contains(p.Protocols, "/vac/waku/relay/2.0.0") {
		r.Kind = "relay"
	}
	return r
}

// Bans is `wakurouter peers bans`.
type Bans struct {
	JSON bool `name:"json" help:"Print a line of JSON for each ban."`
	Node
}

// Run lists the oldest first.
func (c *Bans) Run(ctx context.Context) error {
	node, err := c.open(ctx)
	if err != nil {
		return err
	}
	got, err := node.call(ctx, http.MethodGet, bansPath, nil)
	if c.JSON {
		all, err := decode[[]json.RawMessage](got, err)
		return cmp.Or(err, printJSON(all))
	}
	all, err := decode[[]ban](got, err)
	if err != nil {
		return err
	}
	var table [][]string
	for _, b := range all {
		table = append(table, []string{b.Target, b.Since.Format(time.RFC3339), b.end("lifted"), fmt.Sprint(b.Hits), b.Reason})
	}
	return printTable([]string{"TARGET", "SINCE", "UNTIL", "HITS", "REASON"}, table, "nobody is banned")
}

func printJSON[Row any](rows []Row) error {
	for _, r := range rows {
		encoded, err := json.Marshal(r)
		if err != nil {
			return err
		}
		if _, err := fmt.Printf("%s\n", printable.JSON(encoded)); err != nil {
			return err
		}
	}
	return nil
}

// printTable keeps stdout empty when there is no row.
func printTable(heads []string, rows [][]string, ifEmpty string) error {
	if len(rows) == 0 {
		fmt.Fprintln(os.Stderr, ifEmpty)
		return nil
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	for _, cells := range append([][]string{heads}, rows...) {
		for i, cell := range cells {
			cells[i] = cmp.Or(printable.Line(fmt.Sprintf("%.300s", cell)), "-")
		}
		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	return table.Flush()
}
