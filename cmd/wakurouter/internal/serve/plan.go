package serve

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/store/postgres"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/acme"
	"github.com/wakurouter/wakurouter/transport/httpapi"
	"github.com/wakurouter/wakurouter/transport/mail"
	"github.com/wakurouter/wakurouter/transport/rln"
)

// plan is the settings in the terms of the libraries. Making one reads the files
// that the settings name and changes nothing, so `config` makes one as a check.
type plan struct {
	node supervisor.Config
	http httpapi.Config
	mail mail.Config
	// rln is nil if RLN is off.
	rln *rln.Config
	// acme is nil unless the node gets its own certificate.
	acme *acme.Keeper
}

func (s *Settings) plan(log *slog.Logger) (plan, error) {
	node, nodeErr := s.nodeConfig(log)
	http, httpErr := s.httpConfig()
	mail, mailErr := s.mailConfig()
	rln, rlnErr := s.rlnConfig()
	keeper, acmeErr := s.acmeKeeper(log)
	if err := cmp.Or(s.conflict(), acmeErr, nodeErr, httpErr, mailErr, rlnErr); err != nil {
		return plan{}, settingsError{err}
	}
	if keeper != nil {
		node.Network.TLS = keeper.TLSConfig()
	}
	p := plan{node, http, mail, rln, keeper}
	if err := s.validate(p); err != nil {
		return plan{}, settingsError{err}
	}
	return p, nil
}

// validate asks each library the question with which its own start begins, so that `config` and
// `serve` cannot differ.
func (s *Settings) validate(p plan) error {
	var storeErr, mailErr error
	if history := s.Store; history.inPostgres() {
		storeErr = history.postgresOptions().Validate(string(history.Store))
		p.node.Store = &postgres.Backend{} // stands for the one that the start opens
	}
	if p.mail.Address != "" {
		mailErr = p.mail.Validate()
	}
	return cmp.Or(p.node.Validate(), storeErr, mailErr)
}

func (h storeSettings) inPostgres() bool { return h.Store != embedded && h.Store != off }

func (h storeSettings) postgresOptions() postgres.Options {
	return postgres.Options{MaxConns: int(h.StoreConnections.value)}
}

// maxClusterShards is the width of the shard field in a Waku node record.
const maxClusterShards = 1024

// conflict finds the settings that are well formed, but out of range or at odds.
func (s *Settings) conflict() error {
	node, network := s.Node, s.Network
	secure, hasCertificate := slices.ContainsFunc(network.Listen, address.isSecure), network.TLSCert != "" || s.ACME.Domain != ""
	switch {
	case node.DataDir == "":
		return errors.New("data-dir is empty")
	case len(network.Listen) == 0:
		return errors.New("listen is empty, so no peer could connect")
	case node.ClusterShards == 0 || node.ClusterShards > maxClusterShards:
		return fmt.Errorf("cluster-shards must be from 1 to %d", maxClusterShards)
	case s.Store.StoreShards > pebble.MaxShards:
		return fmt.Errorf("store-shards is at most %d", pebble.MaxShards)
	case node.Preset.needsRLN() && !s.RLN.On:
		return fmt.Errorf("preset %s needs rln: its other nodes punish one that passes on messages unchecked", node.Preset)
	case slices.ContainsFunc(slices.Concat(node.AutoShard, node.Shard), func(shard number) bool { return shard >= maxClusterShards }):
		return fmt.Errorf("a shard's number is at most %d", maxClusterShards-1)
	case (network.TLSCert == "") != (network.TLSKey == ""):
		return errors.New("tls-cert and tls-key go together: set both")
	case network.TLSCert != "" && s.ACME.Domain != "":
		return errors.New("acme-domain and tls-cert each give a certificate: set one")
	case secure && !hasCertificate:
		return errors.New("a /wss listen address needs tls-cert and tls-key, or acme-domain (behind a proxy that has the certificate, listen on /ws and announce /wss)")
	case s.HTTP.TLS && !hasCertificate:
		return errors.New("http-tls needs tls-cert and tls-key, or acme-domain")
	case network.TLSCert != "" && !secure && !s.HTTP.TLS:
		return errors.New("nothing uses tls-cert: add a listen address such as /ip4/0.0.0.0/tcp/443/wss, or http-tls")
	case s.Store.Store == off && len(s.Store.StorePeer) > 0:
		return errors.New("store-peer fills this node's history, but store is off")
	}
	return cmp.Or(s.Discovery.conflict(), s.portConflict())
}

// cautions describes the settings that work, but perhaps not as the operator thinks.
func (s *Settings) cautions() []string {
	cautions := slices.Concat(s.warnings, s.Node.clusterCautions(), s.quoteCautions(), s.acmeCautions())
	if s.Store.Store == off && s.Mail.Listen != "" {
		cautions = append(cautions, "store is off, so the mailserver confirms and forwards envelopes but archives none, and refuses requests for history")
	}
	if s.RLN.isUnused() {
		cautions = append(cautions, "rln is off, so its key and endpoint are not used, and no proof is checked")
	}
	if l := s.Limits; min(l.MaxPeerQueueSize.value, l.MaxQueueSize.value) < 2*l.MaxMessageSize.value {
		cautions = append(cautions, "max-peer-queue-size or max-queue-size is under twice max-message-size, so large messages can cut a healthy subscriber off")
	}
	return cautions
}

func (s *Settings) nodeConfig(log *slog.Logger) (supervisor.Config, error) {
	l, history := s.Limits, s.Store
	identity, keyErr := parseNodeKey(s.Node.NodeKey)
	var certificate *tls.Config
	var certificateErr error
	if s.Network.TLSCert != "" {
		certificate, certificateErr = loadCertificate(s.Network.TLSCert, s.Network.TLSKey, log)
	}
	return supervisor.Config{
		DataDir: string(s.Node.DataDir),
		Cluster: s.Cluster(),
		Network: transport.Config{
			Listen:                   texts(s.listenAddresses()),
			Domain:                   string(s.ACME.Domain),
			Announce:                 texts(s.Network.Announce),
			TrustedProxies:           s.Network.proxies(),
			Peers:                    texts(s.Network.Peer),
			DNSDiscovery:             texts(s.Discovery.DNSDiscovery),
			NameServer:               string(s.Discovery.NameServer),
			DNSInterval:              s.Discovery.DNSInterval.value.Std(),
			AskForPeers:              s.Discovery.PeerExchange == ask,
			NoPeerExchange:           s.Discovery.PeerExchange == off,
			EntryNodes:               texts(s.Discovery.EntryNode),
			Discv5:                   s.Discovery.discv5(),
			ShardPeers:               int(s.Discovery.ShardPeers.value),
			ProtectedShards:          s.Node.ProtectedShard,
			TLS:                      certificate,
			Identity:                 identity,
			MaxConnections:           int(l.MaxConnections.value),
			MaxConnectionsPerAddress: int(l.MaxConnectionsPerAddress.value),
			PushTimeout:              l.PushTimeout.value.Std(),
			PushProfiles:             pushProfiles(l.PushProfile),
			NoRateLimit:              l.RateLimit.off(),
			Rates: transport.Rates{
				Filter: l.RateLimit.of("filter"), Lightpush: l.RateLimit.of("lightpush"), Store: l.RateLimit.of("store"),
				Metadata: l.RateLimit.of("metadata"), Relay: l.RateLimit.of("relay"), PeerExchange: l.RateLimit.of("peer-exchange"),
			},
		},
		Limits: actors.Limits{
			FilterTTL:      l.FilterTTL.value.Std(),
			Subscribers:    int(l.MaxSubscribers.value),
			PeerCriteria:   int(l.MaxPeerCriteria.value),
			Criteria:       int(l.MaxCriteria.value),
			PeerQueueBytes: int64(l.MaxPeerQueueSize.value),
			QueueBytes:     int64(l.MaxQueueSize.value),
			PublishBytes:   int64(l.MaxPublishQueueSize.value),
			Queries:        int(l.MaxQueries.value),
			AddressQuota:   int64(l.AddressQuota),
		},
		Delivery: actors.Delivery{AtMostOnce: s.Delivery.AtMostOnce, NoSave: s.Delivery.NoSaveSubscriptions},
		NoStore:  history.Store == off,
		Embedded: pebble.Options{
			Shards:       int(history.StoreShards),
			MemoryBytes:  int64(history.StoreMemory.value),
			MinFreeBytes: cmp.Or(int64(history.StoreMinFree.value), -1),
		},
		Retention: store.Retention{
			Age:      history.RetentionAge.value.Std(),
			Messages: int64(history.RetentionMessages.value),
			Bytes:    int64(history.RetentionSize.value),
		},
		UnnamedRetention: store.Unnamed{Age: !s.named["retention-age"], Messages: !s.named["retention-messages"], Bytes: !s.named["retention-size"]},
		StoreSync:        s.storeSync(),
		StorePeers:       texts(history.StorePeer),
		CatchUpInterval:  history.CatchUpInterval.value.Std(),
		CatchUpWindow:    history.CatchUpWindow.value.Std(),
		Logger:           log,
	}, cmp.Or(keyErr, certificateErr)
}

// parseNodeKey reads a key in the form of nwaku's --nodekey. No text gives no key.
func parseNodeKey(text secret) (crypto.PrivKey, error) {
	if text == "" {
		return nil, nil
	}
	raw, err := hex.DecodeString(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(string(text))), "0x"))
	if err != nil || len(raw) != 32 {
		return nil, errors.New("node-key is not 64 hex digits")
	}
	key, err := crypto.UnmarshalSecp256k1PrivateKey(raw)
	if err != nil {
		return nil, err
	}
	// The library reduces a number beyond the curve's order without a word.
	if kept, _ := key.Raw(); !bytes.Equal(kept, raw) || bytes.Equal(raw, make([]byte, len(raw))) {
		return nil, errors.New("node-key is out of range for a secp256k1 key")
	}
	return key, nil
}
