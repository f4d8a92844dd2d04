// Package nwaku reads the configuration of an nwaku node, and says it in our settings. Names,
// defaults and syntax are those of nwaku 0.37.
package nwaku

import (
	"fmt"
	"strings"
)

// option is what becomes of one of nwaku's.
type option struct {
	// ours names the settings that take its place, if any do.
	ours string
	// why says how we do without, or why its value is not carried over.
	why string
}

// The reasons that several options share.
const (
	alwaysOn   = "the node always serves it"
	noProofs   = "the node checks RLN proofs, and makes none"
	ownRoots   = "the node reads the roots from the contract"
	noUpkeep   = "the store looks after itself"
	notAClient = "the node serves, and uses no other as a light client"
	fixed      = "it is not adjustable"
	noMix      = "the node has no mix protocol"
	noRPC      = "there is no JSON-RPC, only the REST routes"
	onHTTP     = "metrics are at /metrics on the HTTP address"
)

// options also has some of earlier versions, which scripts still carry.
var options = map[string]option{
	"config-file": {ours: "config"},
	"log-level":   {ours: "log-level"},
	"log-format":  {ours: "log-format"},
	"nodekey":     {ours: "node-key"},

	"preset":                {ours: "preset"},
	"cluster-id":            {ours: "cluster-id"},
	"num-shards-in-network": {ours: "cluster-shards"},
	"shard":                 {ours: "shard"},
	"content-topic":         {ours: "shard"},
	"pubsub-topic":          {ours: "pubsub-topic"},
	"topic":                 {ours: "pubsub-topic"},
	"protected-shard":       {ours: "protected-shard"},
	"protected-topic":       {ours: "protected-shard"},
	"max-msg-size":          {ours: "max-message-size"},

	"listen-address":             {ours: "listen"},
	"tcp-port":                   {ours: "listen"},
	"ports-shift":                {ours: "listen"},
	"websocket-support":          {ours: "listen"},
	"websocket-port":             {ours: "listen"},
	"websocket-secure-support":   {ours: "listen"},
	"websocket-secure-cert-path": {ours: "tls-cert"},
	"websocket-secure-key-path":  {ours: "tls-key"},
	"nat":                        {ours: "announce"},
	"ext-multiaddr":              {ours: "announce"},
	"ext-multiaddr-only":         {ours: "announce"},
	"dns4-domain-name":           {ours: "announce"},
	"staticnode":                 {ours: "peer"},
	"max-connections":            {ours: "max-connections"},
	"ip-colocation-limit":        {ours: "max-connections-per-address"},
	"rate-limit":                 {ours: "rate-limit"},
	"max-relay-peers":            {ours: "shard-peers", why: "shard-peers counts the peers to dial for each shard"},
	"relay-service-ratio":        {why: "room is kept for relay peers beyond max-connections"},
	"agent-string":               {why: fixed},
	"peer-store-capacity":        {why: fixed},
	"peer-persistence":           {why: "discovered peers are always remembered"},
	"keep-alive":                 {why: "links are always probed"},
	"relay-client":               {why: "the node uses no circuit relay, so it needs an address that peers can reach"},

	"relay":               {why: alwaysOn},
	"filter":              {why: alwaysOn},
	"lightpush":           {why: alwaysOn},
	"legacy-store":        {why: "a node with history serves every store protocol"},
	"relay-peer-exchange": {why: "the node takes no peers from GossipSub"},
	"relay-shard-manager": {why: "discovery always keeps peers for each shard"},
	"filternode":          {why: notAClient},
	"lightpushnode":       {why: notAClient},
	"reliability":         {why: notAClient},
	"rendezvous":          {why: "the node has no rendezvous protocol"},
	"mix":                 {why: noMix},
	"mixkey":              {why: noMix},
	"mixnode":             {why: noMix},

	"filter-subscription-timeout": {ours: "filter-ttl"},
	"filter-max-peers-to-serve":   {ours: "max-subscribers"},
	"filter-max-criteria":         {ours: "max-peer-criteria"},

	"store":                          {ours: "store"},
	"store-message-db-url":           {ours: "store"},
	"store-message-retention-policy": {ours: "retention-age retention-size retention-messages"},
	"store-max-num-db-connections":   {ours: "store-connections", why: "store-connections is for a PostgreSQL database of this node's own"},
	"storenode":                      {ours: "store-peer"},
	"store-resume":                   {ours: "store-peer", why: "the node always catches up from each store-peer"},
	"store-sync":                     {ours: "store-sync"},
	"store-sync-interval":            {ours: "catch-up-interval", why: "the node begins a round with nwaku every ten catch-up-intervals"},
	"store-sync-range":               {why: fixed},
	"store-sync-relay-jitter":        {why: fixed},
	"store-message-db-vacuum":        {why: noUpkeep},
	"store-message-db-migration":     {why: noUpkeep},

	"rest":                      {ours: "http"},
	"rest-address":              {ours: "http"},
	"rest-port":                 {ours: "http"},
	"rest-allow-origin":         {ours: "http-allow-origin"},
	"rest-admin":                {why: "the admin routes are on for whoever may use HTTP"},
	"rest-private":              {why: "nwaku has dropped those routes too"},
	"rest-relay-cache-capacity": {why: fixed},
	"metrics-server":            {ours: "http", why: onHTTP},
	"metrics-server-address":    {ours: "http", why: onHTTP},
	"metrics-server-port":       {ours: "http", why: onHTTP},
	"metrics-logging":           {why: onHTTP},
	"rpc":                       {why: noRPC},
	"rpc-address":               {why: noRPC},
	"rpc-port":                  {why: noRPC},
	"rpc-admin":                 {why: noRPC},

	"dns-discovery":             {ours: "dns-discovery"},
	"dns-discovery-url":         {ours: "dns-discovery"},
	"dns-addrs-name-server":     {ours: "name-server"},
	"dns-discovery-name-server": {ours: "name-server"},
	"discv5-discovery":          {ours: "discv5"},
	"discv5-udp-port":           {ours: "discv5-listen"},
	"discv5-bootstrap-node":     {ours: "discv5-bootnode"},
	"discv5-enr-auto-update":    {ours: "announce", why: "the node does not learn its address from others: set announce"},
	"discv5-table-ip-limit":     {why: fixed},
	"discv5-bucket-ip-limit":    {why: fixed},
	"discv5-bits-per-hop":       {why: fixed},
	"peer-exchange":             {ours: "peer-exchange"},
	"peer-exchange-node":        {ours: "entry-node"},

	"rln-relay":                      {ours: "rln"},
	"rln-relay-eth-client-address":   {ours: "rln-rpc-url"},
	"rln-relay-eth-contract-address": {ours: "rln-contract"},
	"rln-relay-chain-id":             {ours: "rln-chain-id"},
	"rln-relay-epoch-sec":            {ours: "rln-epoch"},
	"rln-relay-dynamic":              {why: ownRoots},
	"rln-relay-tree-path":            {why: ownRoots},
	"rln-relay-cred-path":            {why: noProofs},
	"rln-relay-cred-password":        {why: noProofs},
	"rln-relay-eth-private-key":      {why: noProofs},
	"rln-relay-membership-index":     {why: noProofs},
	"rln-relay-user-message-limit":   {why: noProofs},
}

// lookUp ignores case, - and _, so that it takes a flag, a key or the end of a variable's name.
func lookUp(spelling string) (name string, known bool) {
	bare := strings.NewReplacer("-", "", "_", "").Replace
	for name := range options {
		if strings.EqualFold(bare(name), bare(spelling)) {
			return name, true
		}
	}
	return spelling, false
}

// Counterpart returns our settings for an option of nwaku's, or else why there are none.
func Counterpart(spelling string) (ours []string, why string, known bool) {
	name, known := lookUp(spelling)
	return strings.Fields(options[name].ours), options[name].why, known
}

// leftOut says why an option that was given has had no effect on our settings.
func leftOut(name string) string {
	switch o, known := options[name]; {
	case !known:
		return fmt.Sprintf("%.60q: nwaku 0.37 has no such option either", name)
	case o.why == "":
		return name + ": with the other settings, it has no effect in nwaku either"
	default:
		return name + ": " + o.why
	}
}
