// Package peers is the command `peers`, which tells a running node whom to deal with.
package peers

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/printable"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
	"github.com/wakurouter/wakurouter/transport"
)

const (
	peersPath = "/admin/v1/peers"
	bansPath  = "/admin/v1/bans"
)

// Command is `wakurouter peers`.
type Command struct {
	List       List       `cmd:"" default:"withargs" help:"List a running node's peers."`
	Add        Add        `cmd:"" help:"Name relay peers, as --peer does, until the node stops."`
	Remove     Remove     `cmd:"" help:"Stop naming relay peers, and hang up on them."`
	Disconnect Disconnect `cmd:"" help:"Close the connections of peers or addresses, which may come back."`
	Ban        Ban        `cmd:"" help:"Cut peers or addresses off, and keep them out, also after a restart."`
	Unban      Unban      `cmd:"" help:"Lift bans."`
	Bans       Bans       `cmd:"" help:"List the bans in force."`
}

// Add is `wakurouter peers add`.
type Add struct {
	Address []string `arg:"" help:"A multiaddr with /p2p/ID, an enr: record, or an enrtree:// URL."`
	Node
}

// Run succeeds also for a peer that is down, since the node keeps trying it.
func (c *Add) Run(ctx context.Context) error {
	node, err := c.open(ctx)
	if err != nil {
		return err
	}
	got, err := send(ctx, node, http.MethodPost, peersPath, c.Address)
	if err != nil {
		return err
	}
	if got.status == http.StatusAccepted {
		for line := range strings.Lines(string(got.body)) {
			say("%s", strings.TrimSpace(line))
		}
	}
	say("added until the node stops: to keep a peer, also put it in the setting peer")
	return nil
}

// Remove is `wakurouter peers remove`.
type Remove struct {
	Peer []string `arg:"" help:"An address as it was named, or a peer id for all of that peer's."`
	Node
}

// Run removes all that it can.
func (c *Remove) Run(ctx context.Context) error {
	return c.forEach(ctx, c.Peer, func(node *api, peer string) error {
		_, err := send(ctx, node, http.MethodDelete, peersPath, []string{peer})
		if err == nil {
			say("removed %s", peer)
		}
		return err
	})
}

// Targets are whom an order is about.
type Targets struct {
	Target []string `arg:"" help:"A peer id, a multiaddr with /p2p/ID for its id, an IP address, or a range such as 192.0.2.0/24."`
}

// Validate is kong's hook, so that no order is half carried out over a slip in its last target.
func (t *Targets) Validate() error {
	for _, text := range t.Target {
		if _, err := transport.ParseTarget(text); err != nil {
			return err
		}
	}
	return nil
}

// Disconnect is `wakurouter peers disconnect`.
type Disconnect struct {
	Targets
	Node
}

// Run fails for a target that has no connection.
func (c *Disconnect) Run(ctx context.Context) error {
	return c.forEach(ctx, c.Target, func(node *api, target string) error {
		closed, err := decode[struct{ Connections uint64 }](send(ctx, node, http.MethodPost, peersPath+"/disconnect", map[string]string{"target": target}))
		if err == nil {
			say("closed %s of %s", connections(closed.Connections), target)
		}
		return err
	})
}

// Ban is `wakurouter peers ban`.
type Ban struct {
	Targets
	For    *units.Duration `placeholder:"DURATION" help:"How long, such as 90m or 7d. Default: until it is lifted."`
	Reason string          `placeholder:"TEXT" help:"A note for the list of bans. The peer is not told it."`
	Force  bool            `help:"Ban even the address from which this command reaches the node."`
	Node
}

// Run says what each ban covers, which for a range may be more than was typed.
func (c *Ban) Run(ctx context.Context) error {
	order := struct {
		Target  string  `json:"target"`
		Seconds float64 `json:"seconds,omitempty"`
		Reason  string  `json:"reason"`
		Force   bool    `json:"force"`
	}{Reason: c.Reason, Force: c.Force}
	if c.For != nil {
		if order.Seconds = c.For.Std().Seconds(); order.Seconds == 0 {
			return errors.New("--for is zero: leave it out for a ban without an end")
		}
	}
	return c.forEach(ctx, c.Target, func(node *api, target string) error {
		order.Target = target
		made, err := decode[ban](send(ctx, node, http.MethodPost, bansPath, order))
		if err == nil {
			say("banned %s until %s, and closed %s", made.Target, made.end("it is lifted"), connections(made.Hits))
		}
		return err
	})
}

type ban struct {
	Target, Reason string
	Since, Until   time.Time
	Hits           uint64
}

func (b ban) end(ifNone string) string {
	if b.Until.IsZero() {
		return ifNone
	}
	return b.Until.Format(time.RFC3339)
}

// Unban is `wakurouter peers unban`.
type Unban struct {
	Targets
	Node
}

// Run fails for a target that has no ban of its own.
func (c *Unban) Run(ctx context.Context) error {
	return c.forEach(ctx, c.Target, func(node *api, target string) error {
		_, err := node.call(ctx, http.MethodDelete, bansPath+"?target="+url.QueryEscape(target), nil)
		if err == nil {
			say("lifted the ban on %s", target)
		}
		return err
	})
}

// forEach goes on past a refusal that concerns one item, and stops at any other failure.
func (n *Node) forEach(ctx context.Context, items []string, do func(*api, string) error) error {
	node, err := n.open(ctx)
	if err != nil {
		return err
	}
	var failures []error
	for _, item := range items {
		err := do(node, strings.TrimSpace(item))
		failures = append(failures, err)
		if refused, _ := errors.AsType[refusal](err); err != nil && refused.status != http.StatusNotFound && refused.status != http.StatusConflict {
			break
		}
	}
	return errors.Join(failures...)
}

func connections(count uint64) string {
	if count == 1 {
		return "1 connection"
	}
	return fmt.Sprint(count, " connections")
}

func say(format string, args ...any) { fmt.Println(printable.Line(fmt.Sprintf(format, args...))) }
