package nwaku

import (
	"cmp"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

func (c *conversion) node() {
	if c.set("node-key", c.text("nodekey", "")); !c.has("nodekey") {
		c.note("no nodekey was found. Without one nwaku has a new id at each start; this node makes a key once, and keeps it")
	}
	level := strings.ToLower(c.text("log-level", ""))
	c.set("log-level", cmp.Or(map[string]string{"notice": "info", "fatal": "error", "none": "error"}[level], level))
	c.set("log-format", c.text("log-format", ""))
}

func (c *conversion) services() {
	var added []string
	for _, name := range []string{"relay", "filter", "lightpush"} {
		if !c.isOn(name, name == "relay") {
			added = append(added, name)
		}
	}
	if len(added) > 0 {
		c.note("nwaku had %s off, which this node always serves", strings.Join(added, " and "))
	}
}

func (c *conversion) history() {
	if !c.isOn("store", false) {
		c.set("store", "off")
		return
	}
	c.set("store", "embedded")
	if strings.HasPrefix(c.text("store-message-db-url", ""), "postgres") {
		c.note("nwaku's tables are not ours, so store is embedded: for PostgreSQL, set it to the URL of a new database")
	}
	c.note("history is not moved with the settings: copy it with `wakurouter backfill` while nwaku still runs")
	c.retention()
	c.set("store-peer", c.text("storenode", ""))
	if c.isOn("store-sync", false) {
		c.note("nwaku synced its history with anyone, and this node does so only with each peer and store-peer: name them, or see store-sync")
	}
}

var retentionSyntax = regexp.MustCompile(`^(?:none|time:(\d+)|capacity:(\d+)|size:(\d*\.?\d+)([gm])b)$`)

// retention names all three bounds, since nwaku has one, and a default of ours would delete what it kept.
func (c *conversion) retention() {
	const name, twoDays = "store-message-retention-policy", "time:172800"
	otherwise := twoDays
	if len(c.given[name]) > 0 {
		otherwise = "none" // which an empty one means
	}
	policy := c.text(name, otherwise)
	match := retentionSyntax.FindStringSubmatch(strings.ToLower(policy))
	if match == nil {
		c.refuse(name, policy, "time:SECONDS, capacity:COUNT, size:10GB or none")
		return
	}
	for setting, bound := range map[string][2]string{
		"retention-age": {match[1], "s"}, "retention-messages": {match[2], ""}, "retention-size": {match[3], strings.ToUpper(match[4]) + "iB"},
	} {
		if bound[0] == "" {
			bound = [2]string{"off"}
		}
		c.set(setting, bound[0]+bound[1])
	}
}

var rateSyntax = regexp.MustCompile(`^(?:(store|storev2|storev3|lightpush|px|filter):)?(\d+)/(\d+)(ms|s|m|h)$`)

func (c *conversion) limits() {
	c.carry("max-connections", "")
	c.carry("ip-colocation-limit", "")
	c.carry("filter-subscription-timeout", "s")
	c.carry("filter-max-peers-to-serve", "")
	c.carry("filter-max-criteria", "")
	if c.has("max-connections") || c.has("filter-max-peers-to-serve") {
		c.note("the limit on peers is nwaku's: without max-connections and max-subscribers, this node takes tens of thousands")
	}
	for _, text := range c.list("rate-limit") {
		match := rateSyntax.FindStringSubmatch(strings.ToLower(strings.Join(strings.Fields(text), "")))
		if match == nil {
			c.refuse("rate-limit", text, "a rule such as store:100/1s")
			continue
		}
		protocol := cmp.Or(map[string]string{"storev2": "store", "storev3": "store", "px": "peer-exchange"}[match[1]], match[1])
		rate := match[2] + "/" + match[3] + match[4]
		if c.parseNumber("rate-limit", match[2]) == 0 || c.parseNumber("rate-limit", match[3]) == 0 {
			if rate = "off"; protocol == "" {
				continue // nwaku's default, which with us would lift every other limit too
			}
		}
		c.set("rate-limit", strings.TrimPrefix(protocol+":"+rate, ":"))
	}
	if c.has("rate-limit") {
		c.note("each rate-limit now applies to every peer by itself, and not to all together")
	}
}

// http takes the address of REST or, if that is off, of the metrics.
func (c *conversion) http() {
	server, port := "rest", 8645
	if !c.isOn("rest", true) {
		if server, port = "metrics-server", 8008; !c.isOn(server, false) {
			c.set("http", "off")
			return
		}
	}
	ip := c.ip(server+"-address", "127.0.0.1")
	if c.set("http", net.JoinHostPort(ip.String(), c.port(server+"-port", port))); !ip.IsLoopback() {
		c.note("over HTTP, other machines get only /health until http-token is set")
	}
	if server != "rest" {
		return
	}
	origins := c.list("rest-allow-origin")
	isPattern := func(origin string) bool { return strings.ContainsAny(origin, "*?") }
	if slices.ContainsFunc(origins, isPattern) {
		c.note("http-allow-origin takes no pattern, so those of rest-allow-origin are left out: name each origin")
	}
	for _, origin := range slices.DeleteFunc(origins, isPattern) {
		if strings.Contains(origin, "://") {
			c.set("http-allow-origin", origin)
		} else {
			c.set("http-allow-origin", "http://"+origin, "https://"+origin)
		}
	}
}

func (c *conversion) rln() {
	if !c.isOn("rln-relay", false) && !c.isTWN() {
		return
	}
	c.set("rln", "true")
	if urls := c.list("rln-relay-eth-client-address"); len(urls) > 0 {
		if c.set("rln-rpc-url", urls[0]); len(urls) > 1 {
			c.note("rln-rpc-url takes one endpoint, so it has the first")
		}
	}
	if c.isTWN() {
		return
	}
	c.set("rln-contract", c.text("rln-relay-eth-contract-address", ""))
	if chain := c.text("rln-relay-chain-id", "0"); chain != "0" {
		c.set("rln-chain-id", chain)
	}
	c.set("rln-epoch", strconv.Itoa(c.number("rln-relay-epoch-sec", 1))+"s")
}
