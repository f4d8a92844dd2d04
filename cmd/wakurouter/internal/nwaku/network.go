package nwaku

import (
	"fmt"
	"net"
	"net/netip"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/wakurouter/wakurouter/messages"
)

// maxShards is the most that a node's record can name.
const maxShards = 1024

// isTWN reports whether nwaku takes its preset, which it also does for cluster 1. That outranks what was given.
func (c *conversion) isTWN() bool {
	preset := c.text("preset", "")
	if preset != "" && !strings.EqualFold(preset, "twn") {
		c.refuse("preset", preset, "twn")
	}
	return preset != "" || c.number("cluster-id", 0) == 1
}

// topics names each shard, since without any we would serve eight and the default topic.
func (c *conversion) topics() {
	cluster := messages.Cluster{ShardCount: messages.DefaultShardCount}
	if c.isTWN() {
		c.set("preset", "twn")
	} else {
		count := c.number("num-shards-in-network", 1)
		if count > maxShards {
			c.refuse("num-shards-in-network", strconv.Itoa(count), "at most "+strconv.Itoa(maxShards))
			return
		}
		cluster.ShardCount = uint16(count)
		if c.has("cluster-id") {
			c.set("cluster-id", strconv.Itoa(c.number("cluster-id", 0)))
		}
		c.messageSize()
	}
	var shards []int
	for _, text := range c.list("shard") {
		shards = append(shards, c.parseNumber("shard", text))
	}
	named := c.list("pubsub-topic", "topic")
	if len(shards) > 0 && slices.Max(shards) >= int(cluster.ShardCount) && !c.has("num-shards-in-network") && !c.isTWN() {
		cluster.ShardCount = 0 // it is of a version that took any shard
	}
	if len(shards)+len(named) == 0 {
		for shard := range int(cluster.ShardCount) {
			shards = append(shards, shard)
		}
	}
	if cluster.ShardCount > 0 {
		if !c.isTWN() {
			c.set("cluster-shards", strconv.Itoa(int(cluster.ShardCount)))
		}
		for _, contentTopic := range c.list("content-topic") {
			if topic, err := cluster.Autoshard(contentTopic); err != nil {
				c.refuse("content-topic", contentTopic, "/application/version/name/encoding")
			} else {
				shards = append(shards, c.parseNumber("content-topic", path.Base(topic)))
			}
		}
	}
	for _, shard := range slices.Sorted(slices.Values(shards)) {
		c.set("shard", strconv.Itoa(shard))
	}
	if c.set("pubsub-topic", named...); len(shards)+len(named) == 0 {
		c.note("nwaku had static sharding and no shard, so it relayed only what it was asked to over REST: set shard, or this node serves shards 0 to 7")
	}
	for _, text := range c.list("protected-shard", "protected-topic") {
		shard, key, _ := strings.Cut(text, ":")
		c.set("protected-shard", path.Base(shard)+":"+key)
	}
}

var sizeSyntax = regexp.MustCompile(`(?i)^(\d+(?:[.,]\d*)?)\s*(kib|kb|b)$`)

// messageSize reads a comma as nwaku does, as a decimal point.
func (c *conversion) messageSize() {
	if text := c.text("max-msg-size", ""); text != "" {
		match := sizeSyntax.FindStringSubmatch(text)
		if match == nil {
			c.refuse("max-msg-size", text, "a number with KiB, KB or B")
			return
		}
		count, _ := strconv.ParseFloat(strings.ReplaceAll(match[1], ",", "."), 64)
		unit := map[string]float64{"kib": 1024, "kb": 1000, "b": 1}[strings.ToLower(match[2])]
		c.set("max-message-size", fmt.Sprintf("%dB", int64(count*unit)))
	}
}

const maxPort = 65535

func (c *conversion) port(name string, otherwise int) string {
	port := c.number(name, otherwise) + c.number("ports-shift", 0)
	if port > maxPort {
		c.refuse(name, strconv.Itoa(port), "a port")
	}
	return strconv.Itoa(port)
}

func (c *conversion) parseIP(name, text string) netip.Addr {
	ip, err := netip.ParseAddr(text)
	if err != nil {
		c.refuse(name, text, "an IP address")
	}
	return ip
}

func (c *conversion) ip(name, otherwise string) netip.Addr {
	return c.parseIP(name, c.text(name, otherwise))
}

func hostOf(ip netip.Addr) string {
	if ip.Is4() {
		return "/ip4/" + ip.String()
	}
	return "/ip6/" + ip.String()
}

// addresses always sets listen, since we would otherwise open a WebSocket port that nwaku did not.
func (c *conversion) addresses() {
	ends := []string{"/tcp/" + c.port("tcp-port", 60000)}
	if isPlain := c.isOn("websocket-support", false); c.isOn("websocket-secure-support", false) {
		ends = append(ends, "/tcp/"+c.port("websocket-port", 8000)+"/wss")
		c.set("tls-cert", c.text("websocket-secure-cert-path", ""))
		c.set("tls-key", c.text("websocket-secure-key-path", ""))
	} else if isPlain {
		ends = append(ends, "/tcp/"+c.port("websocket-port", 8000)+"/ws")
	}
	bound := c.ip("listen-address", "0.0.0.0")
	for _, end := range ends {
		c.set("listen", hostOf(bound)+end)
	}
	c.announce(bound, ends)
	c.set("peer", c.list("staticnode")...)
}

func (c *conversion) announce(bound netip.Addr, ends []string) {
	further := c.list("ext-multiaddr")
	if c.isOn("ext-multiaddr-only", false) {
		c.set("announce", further...)
		return
	}
	nat, public := strings.ToLower(c.text("nat", "any")), ""
	if ip, isGiven := strings.CutPrefix(nat, "extip:"); isGiven && ip != "" {
		public = hostOf(c.parseIP("nat", ip))
	} else if !isGiven && !slices.Contains([]string{"any", "none", "upnp", "pmp"}, nat) {
		c.refuse("nat", nat, "any, none, upnp, pmp or extip:IP")
	}
	host := public
	if name := c.text("dns4-domain-name", ""); name != "" {
		host = "/dns4/" + name
	} else if host == "" && len(further) > 0 && !bound.IsUnspecified() {
		host = hostOf(bound)
	}
	if host != "" {
		for _, end := range ends {
			c.set("announce", host+end)
		}
	}
	if public != "" {
		c.set("announce", public+ends[0]) // beside a name, nwaku has it in its record
	}
	if c.set("announce", further...); len(c.Settings["announce"]) == 0 && nat != "none" && !bound.IsLoopback() {
		c.note("this node opens no port on a router and does not look for its public address: behind NAT or in a container, set announce")
	}
}

func (c *conversion) discovery() {
	c.used["dns-discovery"] = true // the URL alone decides
	c.set("dns-discovery", c.text("dns-discovery-url", ""))
	if servers := c.list("dns-discovery-name-server", "dns-addrs-name-server"); len(servers) > 0 {
		if c.set("name-server", servers[0]); len(servers) > 1 {
			c.note("name-server takes one address, so it has the first")
		}
	}
	if c.isOn("discv5-discovery", c.isTWN()) {
		c.set("discv5", "true")
		c.set("discv5-listen", net.JoinHostPort(c.ip("listen-address", "0.0.0.0").String(), c.port("discv5-udp-port", 9000)))
		c.set("discv5-bootnode", c.list("discv5-bootstrap-node")...)
		if announced := c.Settings["announce"]; len(announced) > 0 && !slices.ContainsFunc(announced, func(a string) bool { return strings.HasPrefix(a, "/ip") }) {
			c.note("discv5 needs an IP address in the node's record, and this node does not look its own name up: add one to announce")
		}
	} else if c.isTWN() {
		c.set("discv5", "false")
	}
	if !c.isOn("peer-exchange", true) {
		c.set("peer-exchange", "off")
	}
	c.set("entry-node", c.text("peer-exchange-node", ""))
}
