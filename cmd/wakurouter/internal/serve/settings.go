package serve

import (
	"github.com/alecthomas/kong"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
	"github.com/wakurouter/wakurouter/transport"
)

// Settings is the one definition of what an operator can set. Each field is a
// flag, a WAKUROUTER_* variable, a key of the configuration file and a row in
// docs/reference/settings.md. A default in ${} is the library's: see ParserOptions.
type Settings struct {
	Config textfile.Path `placeholder:"FILE" help:"TOML file of settings."`

	Node      nodeSettings      `embed:"" group:"Node"`
	Network   networkSettings   `embed:"" group:"Network"`
	ACME      acmeSettings      `embed:"" group:"Certificate by ACME"`
	Discovery discoverySettings `embed:"" group:"Discovery"`
	RLN       rlnSettings       `embed:"" group:"RLN"`
	Store     storeSettings     `embed:"" group:"History"`
	Delivery  deliverySettings  `embed:"" group:"Delivery"`
	Limits    limitSettings     `embed:"" group:"Limits"`
	HTTP      httpSettings      `embed:"" group:"HTTP"`
	Mail      mailSettings      `embed:"" group:"Waku v1 mailserver" prefix:"mail-"`

	// flags are the fields above but Config, as the parser has them.
	flags []*kong.Flag
	// named are those that the operator has given a value, in any way.
	named map[string]bool
	// typed are those that were given as flags.
	typed map[string]bool
	// outlivesFile puts what is wrong with the file in fileFault, and goes on without it.
	outlivesFile bool
	fileFault    error
	// warnings are for the operator, once there is a log to put them in.
	warnings []string
}

type nodeSettings struct {
	DataDir         textfile.Path              `default:"./wakurouter-data" placeholder:"DIR" help:"Directory for the node key, history and subscriptions."`
	NodeKey         secret                     `placeholder:"HEX" help:"The node's secp256k1 key, in place of node.key in the data directory."`
	Preset          preset                     `placeholder:"NAME" help:"Join a public network: twn, logos.test, logos.dev, status.prod or status.staging. Any other setting outranks its values."`
	ClusterID       number                     `name:"cluster-id" default:"0" placeholder:"N" help:"Waku cluster to serve."`
	ClusterShards   number                     `default:"${cluster_shards}" placeholder:"N" help:"Shards in the cluster, over which autosharding spreads content topics."`
	AutoShard       []number                   `placeholder:"N" help:"Spread content topics over this shard, and not over all the cluster's. Repeatable."`
	Shard           []number                   `placeholder:"N" help:"Serve only this shard. Repeatable. With neither this nor pubsub-topic, the node serves every shard and /waku/2/default-waku/proto."`
	PubsubTopic     []topic                    `placeholder:"TOPIC" help:"Serve only this pubsub topic, besides any shard named. Repeatable."`
	ProtectedShard  []transport.ProtectedShard `placeholder:"SHARD:KEY" help:"Take only messages signed by this secp256k1 public key, in hex, on this shard. Repeatable."`
	LogLevel        logLevel                   `default:"info" placeholder:"LEVEL" help:"One of debug, info, warn and error."`
	LogFormat       logFormat                  `default:"text" placeholder:"FORMAT" help:"Either text or json. Logs go to stderr."`
	ShutdownTimeout limit[units.Duration]      `default:"30s" placeholder:"DURATION" help:"Longest wait for a clean stop."`
}

type networkSettings struct {
	Listen       []address     `default:"/ip4/0.0.0.0/tcp/60000,/ip4/0.0.0.0/tcp/8000/ws" placeholder:"MULTIADDR" help:"Address to listen on, ending in /tcp/PORT, /ws or /wss. Port 0 picks a free one. Repeatable."`
	Announce     []address     `placeholder:"MULTIADDR" help:"Public address to tell peers, behind a proxy or NAT. Repeatable."`
	Peer         []peerAddress `placeholder:"ADDRESS" help:"Relay peer, redialled for ever: a multiaddr, an enr: record, or an enrtree:// URL of several. Repeatable."`
	TrustedProxy []proxyRange  `placeholder:"CIDR" help:"Reverse proxy, or range of them, whose X-Forwarded-For or PROXY header gives a client's address. Repeatable."`
	TLSCert      textfile.Path `name:"tls-cert" placeholder:"FILE" help:"PEM certificate chain for /wss addresses. A renewed file is picked up."`
	TLSKey       textfile.Path `name:"tls-key" placeholder:"FILE" help:"PEM key of that certificate."`
}

type discoverySettings struct {
	DNSDiscovery       []treeURL             `name:"dns-discovery" placeholder:"URL" help:"Find peers in the DNS tree at this enrtree:// URL. Repeatable."`
	NameServer         nameServer            `placeholder:"IP[:PORT]" help:"Where trees are looked up, in place of the system's resolver. Only a private one may lead to private addresses."`
	DNSInterval        limit[units.Duration] `name:"dns-interval" default:"${dns_interval}" placeholder:"DURATION" help:"How often each tree is read again."`
	PeerExchange       peerExchange          `default:"on" placeholder:"on|ask|off" help:"With on, tell clients of other nodes, and ask for peers if any other discovery is set. With ask, always do both."`
	Discv5             bool                  `name:"discv5" help:"Find peers by discv5, and be found by them."`
	Discv5Listen       udpAddress            `name:"discv5-listen" default:"${discv5_listen}" placeholder:"HOST:PORT" help:"UDP address of discv5. Port 0 picks a free one."`
	Discv5AnnouncePort number                `name:"discv5-announce-port" default:"0" placeholder:"PORT" help:"UDP port to tell peers, behind NAT. 0 means the one listened on."`
	Discv5Bootnode     []bootnode            `name:"discv5-bootnode" placeholder:"ENR" help:"Record of a node to start discv5 from. Repeatable."`
	EntryNode          []peerAddress         `placeholder:"ADDRESS" help:"Node to start discovery from. Unlike a peer it earns no trust, and is replaced when it fails. Repeatable."`
	ShardPeers         limit[units.Count]    `default:"${shard_peers}" placeholder:"N" help:"Discovered peers to dial and keep for each shard."`
}

type rlnSettings struct {
	On        bool                  `name:"rln" help:"Take only messages with a valid RLN proof, from relay peers and from publishers."`
	KeyFile   textfile.Path         `name:"rln-key-file" placeholder:"FILE" help:"The verifying key: zerokit's rln_final.arkzkey, or its first 840 bytes."`
	KeySHA256 keyHash               `name:"rln-key-sha256" default:"${rln_key_sha256}" placeholder:"HEX" help:"The hash that those 840 bytes must have."`
	URL       secret                `name:"rln-rpc-url" placeholder:"URL" help:"JSON-RPC endpoint of the contract's chain, over http or https."`
	URLFile   textfile.Path         `name:"rln-rpc-url-file" placeholder:"FILE" help:"File that holds that URL."`
	Contract  contractAddress       `name:"rln-contract" placeholder:"ADDRESS" help:"The contract that keeps the memberships."`
	ChainID   chainID               `name:"rln-chain-id" placeholder:"N" help:"The chain that the endpoint must be on."`
	Epoch     limit[units.Duration] `name:"rln-epoch" default:"${rln_epoch}" placeholder:"DURATION" help:"The time for which a member has its quota of messages, in whole seconds."`
}

type storeSettings struct {
	Store             storeChoice              `default:"embedded" placeholder:"embedded|off|URL" help:"Where history is kept: in the data directory, nowhere, or at a postgres:// URL."`
	StorePeer         []peerAddress            `placeholder:"ADDRESS" help:"Node from whose history this one fills its gaps, given as a peer is. Repeatable."`
	StoreSync         syncWith                 `default:"named" placeholder:"named|all|off" help:"Whose requests to sync history are answered: those of each peer and store-peer, of anyone, or of nobody. All suits only a closed network."`
	CatchUpInterval   limit[units.Duration]    `default:"${catch_up_interval}" placeholder:"DURATION" help:"How often each store peer is asked what is new."`
	CatchUpWindow     limit[units.Duration]    `default:"${catch_up_window}" placeholder:"DURATION" help:"How far back the history of a store peer without sync is listed again, on each connection and every 120 intervals."`
	RetentionAge      optional[units.Duration] `default:"30d" placeholder:"DURATION|off" help:"Delete messages older than this. The archive records its bounds, and keeps those that a later start does not name."`
	RetentionSize     diskSize                 `default:"10GB" placeholder:"SIZE|off" help:"Delete the oldest messages beyond this much disk."`
	RetentionMessages optional[units.Count]    `default:"off" placeholder:"N|off" help:"Delete the oldest messages beyond this many."`
	StoreShards       number                   `default:"0" placeholder:"N" help:"Shards of a new archive. 0 means as many as the archive has, or ${store_shards} for a new one."`
	StoreMemory       limit[units.Size]        `default:"${store_memory}" placeholder:"SIZE" help:"Cache and write buffers of the embedded store."`
	StoreMinFree      diskSize                 `default:"${store_min_free}" placeholder:"SIZE|off" help:"Free disk below which the embedded store refuses writes."`
	StoreConnections  limit[units.Count]       `default:"${store_connections}" placeholder:"N" help:"Connections to PostgreSQL, at least 3."`
}

type deliverySettings struct {
	AtMostOnce          bool `help:"Never send a push twice. What a dead link swallows is lost, and a restart ends every subscription."`
	NoSaveSubscriptions bool `help:"Keep off the disk who is subscribed to what. A restart ends every subscription."`
}

type limitSettings struct {
	MaxMessageSize           messageSize           `default:"${max_message_size}" placeholder:"SIZE" help:"Largest encoded message, from 1KiB to 2MiB. Give all the nodes of a network the same."`
	FilterTTL                limit[units.Duration] `name:"filter-ttl" default:"${filter_ttl}" placeholder:"DURATION" help:"How long subscriptions wait for an unreachable peer, or for one that is behind and does not gain."`
	PushTimeout              limit[units.Duration] `default:"${push_timeout}" placeholder:"DURATION" help:"How long a subscriber may take nothing before it is cut off."`
	PushProfile              []profileRule         `placeholder:"AGENT=kept|streams|paced" help:"How to push to the clients whose agent string begins with AGENT: on one stream, on a stream each, or so at go-waku's pace. Repeatable."`
	RateLimit                rateRules             `default:"on" placeholder:"RULE|off" help:"Requests allowed to each peer, like store:100/10s, for filter, lightpush, store, metadata, relay, peer-exchange or http. Repeatable. With off, no request rate or per-address limit applies."`
	MaxConnections           automatic             `default:"auto" placeholder:"N|auto" help:"Inbound connections. With auto, ${max_connections} or as many as the limit on open files allows."`
	MaxConnectionsPerAddress limit[units.Count]    `default:"${max_connections_per_address}" placeholder:"N" help:"Connections from one IPv4 address or IPv6 /56, loopback aside."`
	MaxSubscribers           limit[units.Count]    `default:"${max_subscribers}" placeholder:"N" help:"Peers with a subscription, reachable or not."`
	MaxCriteria              limit[units.Count]    `default:"${max_criteria}" placeholder:"N" help:"Subscribed pairs of pubsub and content topic, of all peers together."`
	MaxPeerCriteria          limit[units.Count]    `default:"${max_peer_criteria}" placeholder:"N" help:"Such pairs of one peer."`
	MaxQueueSize             limit[units.Size]     `default:"${max_queue_size}" placeholder:"SIZE" help:"Memory for the pushes that wait, of all peers together."`
	MaxPeerQueueSize         limit[units.Size]     `default:"${max_peer_queue_size}" placeholder:"SIZE" help:"Pushes that may wait in memory for one peer. More wait in history."`
	MaxPublishQueueSize      limit[units.Size]     `default:"${max_publish_queue_size}" placeholder:"SIZE" help:"Memory for messages taken in and not yet answered."`
	MaxQueries               limit[units.Count]    `default:"${max_queries}" placeholder:"N" help:"History queries in progress."`
	AddressQuota             quota                 `default:"auto" placeholder:"SIZE|auto|off" help:"What one outside IPv4 address or IPv6 /56 may add to history in a day. With auto, a quarter of retention-size and of retention-messages."`
}

type httpSettings struct {
	Address     hostPort           `name:"http" default:"127.0.0.1:8645" placeholder:"HOST:PORT|off" help:"Address of the status page, metrics, health and REST routes."`
	Token       secret             `name:"http-token" verbatim:"" placeholder:"TOKEN" help:"Token for every route but /health. Without one, only this machine may use them."`
	TokenFile   textfile.Path      `name:"http-token-file" placeholder:"FILE" help:"File that holds the token."`
	TLS         bool               `name:"http-tls" help:"Serve HTTPS, with the certificate of tls-cert or acme-domain."`
	AllowOrigin []origin           `name:"http-allow-origin" placeholder:"ORIGIN" help:"Let pages from this origin, such as https://app.example, publish, query and get live messages. Repeatable."`
	MaxStreams  limit[units.Count] `name:"http-max-streams" default:"${max_streams}" placeholder:"N" help:"Open streams of live messages. One outside address may have a quarter."`
	Pprof       bool               `name:"http-pprof" help:"Serve Go's profiles under /debug/pprof/."`
}

type mailSettings struct {
	Listen             hostPort           `default:"off" placeholder:"HOST:PORT|off" help:"Address for Waku v1 peers."`
	Key                secret             `placeholder:"HEX" help:"Symmetric key of history requests. With no key or password, anyone may ask."`
	KeyFile            textfile.Path      `placeholder:"FILE" help:"File that holds the key."`
	Password           secret             `verbatim:"" placeholder:"TEXT" help:"Password from which the key is derived."`
	PasswordFile       textfile.Path      `placeholder:"FILE" help:"File that holds the password."`
	AllowUnencrypted   bool               `help:"Answer unencrypted requests even though a key is set."`
	Topic              []mailTopic        `placeholder:"HEX" help:"Archive only this topic. Repeatable."`
	MinPoW             proofOfWork        `name:"min-pow" default:"0.000002" placeholder:"NUMBER|off" help:"Least proof of work that an envelope needs."`
	MaxPeers           limit[units.Count] `default:"500" placeholder:"N" help:"Connected Waku v1 peers."`
	MaxPeersPerAddress limit[units.Count] `default:"64" placeholder:"N" help:"Such peers at one IPv4 address or IPv6 /56."`
	RequestRate        limit[units.Count] `default:"50" placeholder:"N" help:"History requests answered in a second, for each peer."`
	Bridge             bool               `help:"Copy envelopes to Waku v2, and back."`
	BridgeTopic        topic              `default:"/waku/2/default-waku/proto" placeholder:"TOPIC" help:"Pubsub topic under which envelopes appear in Waku v2."`
}
