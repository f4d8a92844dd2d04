package loadtest

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/wakurouter/wakurouter/transport/client"
)

const maxNodes = 32

// addresses splits lists at their commas, as the other commands do. A lone empty --node names none.
func (c *Command) addresses() []string {
	joined := strings.TrimSpace(strings.Join(c.Node, ","))
	if joined == "" {
		return nil
	}
	addresses := strings.Split(joined, ",")
	for i := range addresses {
		addresses[i] = strings.TrimSpace(addresses[i])
	}
	return addresses
}

// pinNodes turns each record or tree into one multiaddr, so that every peer meets the same node in the same way.
func (c *Command) pinNodes(ctx context.Context, trust *tls.Config) error {
	c.Node = c.addresses()
	for i, address := range c.Node {
		if !strings.HasPrefix(strings.ToLower(address), "enr") {
			continue
		}
		conn, err := client.Dial(ctx, address, client.Config{NameServer: c.NameServer, Timeout: c.Timeout.Std(), TLS: trust})
		if err != nil {
			return err
		}
		c.Node[i] = conn.Address()
		_ = conn.Close()
	}
	return nil
}

// targets pairs each --node with the --pid, --metrics and --data-dir in the same place.
func (c *Command) targets() []target {
	var targets []target
	for i, address := range c.addresses() {
		targets = append(targets, target{
			address: address, pid: nth(c.PID, i), metrics: metricsURL(nth(c.Metrics, i)), dataDir: string(nth(c.DataDir, i)),
		})
	}
	return targets
}

func nth[T comparable](values []T, i int) (value T) {
	if i < len(values) {
		return values[i]
	}
	return value
}

func (c *Command) transport() string {
	var transports []string
	for _, address := range c.addresses() {
		transports = append(transports, transportOf(address))
	}
	slices.Sort(transports)
	return cmp.Or(strings.Join(slices.Compact(transports), " and "), unlessAuto(c.Transport), "tcp")
}

func transportOf(address string) string {
	if parts := strings.Split(address, "/"); slices.Contains(parts, "ws") || slices.Contains(parts, "wss") {
		return "ws"
	}
	return "tcp"
}

func (c *Command) checkNodes() error {
	addresses := c.addresses()
	named := len(addresses) > 0
	switch {
	case len(c.ServeArgs) > 0 && !strings.HasPrefix(c.ServeArgs[0], "-"):
		return fmt.Errorf("%q is not a flag: name a node with --node, and a scenario with --scenario", c.ServeArgs[0])
	case !named && (cmp.Or(c.PID...) != 0 || cmp.Or(c.Metrics...) != "" || cmp.Or(c.DataDir...) != ""):
		return errors.New("--pid, --metrics and --data-dir describe the node that --node names, and none is named")
	case !named:
		return nil
	case len(c.ServeArgs) > 0:
		return errors.New("flags after -- are for a node that the test starts, but --node names one that is running")
	case c.RestartEvery != nil && *c.RestartEvery != 0:
		return errors.New("--restart-every is for a node that the test starts: it never restarts the one that --node names")
	case slices.Contains(addresses, ""):
		return fmt.Errorf("address %d of --node is empty", slices.Index(addresses, "")+1)
	case c.Transport != "auto" && c.Transport != c.transport():
		return fmt.Errorf("--transport is %s, but the address of --node is for %s", c.Transport, c.transport())
	}
	return cmp.Or(
		within("the number of nodes", len(addresses), 1, maxNodes),
		oneEach("--pid", len(c.PID), len(addresses)),
		oneEach("--metrics", len(c.Metrics), len(addresses)),
		oneEach("--data-dir", len(c.DataDir), len(addresses)),
		distinct(addresses))
}

func oneEach(flag string, given, nodes int) error {
	if given == 0 || given == nodes {
		return nil
	}
	return fmt.Errorf("there are %d of --node and %d of %s: give one for each node, in the same order, or none", nodes, given, flag)
}

// distinct leaves an address that it cannot read to the dial, which says what is wrong with it.
func distinct(addresses []string) error {
	first := map[string]int{}
	for i, address := range addresses {
		if id, err := client.NodeID(address); err == nil {
			if earlier, seen := first[id.String()]; seen {
				return fmt.Errorf("addresses %d and %d of --node are the same node", earlier+1, i+1)
			}
			first[id.String()] = i
		}
	}
	return nil
}
