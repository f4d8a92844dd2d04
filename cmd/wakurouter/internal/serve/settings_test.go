package serve

import (
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"
	"golang.org/x/text/encoding/unicode"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/httpapi"
	"github.com/wakurouter/wakurouter/transport/mail"
)

const somePeer = "/ip4/127.0.0.1/tcp/1/p2p/16Uiu2HAmVFXtAfSj4EiR7mL2KvL4EE2wztuQgUSBoj2Jx2KeXFLN"

// input is what an operator gives: flags and variables split at spaces, and the text of a file.
type input struct{ flags, env, file string }

func writeFile(t testing.TB, text string) string {
	t.Helper()
	name := filepath.Join(t.TempDir(), "node.toml")
	if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}

func (in input) parse(t testing.TB) (*Settings, error) {
	t.Helper()
	args := append([]string{"serve"}, strings.Fields(in.flags)...)
	if in.file != "" {
		args = append(args, "--config", writeFile(t, in.file))
	}
	var commands struct {
		Serve Command `cmd:""`
		Other struct {
			Proxy string `env:"WAKUROUTER_PROXY"`
		} `cmd:""`
	}
	_, err := kong.Must(&commands, ParserOptions(strings.Fields(in.env))...).Parse(args)
	return &commands.Serve.Settings, err
}

func (in input) settings(t testing.TB) *Settings {
	t.Helper()
	s, err := in.parse(t)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func (in input) plan(t *testing.T) plan {
	t.Helper()
	p, err := in.settings(t).plan(nil)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestFlagsOutrankVariablesWhichOutrankTheFile(t *testing.T) {
	p := input{
		file:  "max-queries = 1\nmax-criteria = 1\nmax-subscribers = 1\nshard = [1, 2]\nlisten = '/ip4/127.0.0.1/tcp/1'\nmail-allow-unencrypted = true",
		env:   "WAKUROUTER_MAX_QUERIES=2 WAKUROUTER_MAX_CRITERIA=2 WAKUROUTER_MAX_SUBSCRIBERS= WAKUROUTER_SHARD=3,4 WAKUROUTER_MAIL_ALLOW_UNENCRYPTED=Off",
		flags: "--max-queries 3 --rate-limit store:1/s --rate-limit filter:2/s",
	}.plan(t)
	want := actors.DefaultLimits()
	want.Queries, want.Criteria, want.Subscribers = 3, 2, 1
	if rates := p.node.Network.Rates; p.node.Limits != want || p.mail.AllowUnencrypted || rates.Store.Count != 1 || rates.Filter.Count != 2 {
		t.Errorf("got %+v", p)
	}
	if got := strings.Join(append(p.node.Cluster.Topics(), p.node.Network.Listen...), " "); got != "/waku/2/rs/0/3 /waku/2/rs/0/4 /ip4/127.0.0.1/tcp/1" {
		t.Errorf("a list should replace the one below it: got %s", got)
	}
	named := input{env: "WAKUROUTER_CONFIG=" + writeFile(t, "cluster-id = 7")}
	if got := named.plan(t).node.Cluster.ID; got != 7 {
		t.Errorf("the file that a variable names gave cluster %d", got)
	}
}

const everySetting = `
data-dir = "d"
cluster-id = 16
cluster-shards = 64
shard = [32]
pubsub-topic = ["/a,b"]
listen = ["/ip4/127.0.0.1/tcp/1", "/ip6/::1/tcp/2/ws"]
announce = "/dns4/node.example/tcp/443/wss"
peer = ["` + somePeer + `"]
store-peer = ["` + somePeer + `"]
retention-age = "7d"
retention-size = "10 GiB"
retention-messages = "5M"
store-shards = 2
at-most-once = true
no-save-subscriptions = true
catch-up-interval = "5s"
dns-discovery = ["` + someTree + `"]
name-server = "127.0.0.1:5353"
dns-interval = "1h"
peer-exchange = "ask"
catch-up-window = "2d"
store-memory = "1GB"
store-min-free = "off"
filter-ttl = "48H"
push-timeout = "3s"
push-profile = ["go-waku=streams"]
max-message-size = "512KiB"
rate-limit = ["store:5/s", "30/1m", "relay:off", "http:9/2s", "peer-exchange:4/s"]
max-connections = 1
max-connections-per-address = 2
max-subscribers = 3
max-criteria = 4
max-peer-criteria = 5
max-queue-size = "6B"
max-peer-queue-size = "7B"
max-publish-queue-size = "8 bytes"
max-queries = 9
mail-listen = "30303"
mail-allow-unencrypted = true
mail-topic = ["0x01020304"]
mail-min-pow = 0.002
mail-max-peers = 10
mail-max-peers-per-address = 11
mail-request-rate = 12
mail-bridge = true
mail-bridge-topic = "/a,b"
`

// someTree has the key whose secret is 1.
const someTree = "enrtree://AJ434ZT67HOLXLCVUBRJLTUHBMDQFG743MW44KGZLHZICWYW7ALZQ@nodes.test"

func TestSettingsReachTheLibraries(t *testing.T) {
	general := transport.Rate{Count: 30, Per: time.Minute}
	want := plan{
		node: supervisor.Config{
			DataDir: "d",
			Cluster: messages.Cluster{ID: 16, ShardCount: 64, PubsubTopics: []string{"/a,b", "/waku/2/rs/16/32"}, MaxMessageSize: 512 << 10},
			Network: transport.Config{
				Listen: []string{"/ip4/127.0.0.1/tcp/1", "/ip6/::1/tcp/2/ws"}, Announce: []string{"/dns4/node.example/tcp/443/wss"},
				Peers: []string{somePeer}, MaxConnections: 1, MaxConnectionsPerAddress: 2, PushTimeout: 3 * time.Second,
				PushProfiles: map[string]transport.PushProfile{"go-waku": transport.PushStreams},
				DNSDiscovery: []string{someTree}, NameServer: "127.0.0.1:5353", DNSInterval: time.Hour, AskForPeers: true,
				ShardPeers: transport.DefaultShardPeers,
				Rates: transport.Rates{
					Filter: general, Lightpush: general, Store: transport.Rate{Count: 5, Per: time.Second},
					Metadata: transport.DefaultRates().Metadata, Relay: noRate, PeerExchange: transport.Rate{Count: 4, Per: time.Second},
				},
			},
			Delivery: actors.Delivery{AtMostOnce: true, NoSave: true},
			Limits: actors.Limits{
				FilterTTL: 48 * time.Hour, Subscribers: 3, Criteria: 4, PeerCriteria: 5, QueueBytes: 6, PeerQueueBytes: 7, PublishBytes: 8, Queries: 9,
			},
			Embedded:   pebble.Options{Shards: 2, MemoryBytes: 1e9, MinFreeBytes: -1},
			Retention:  store.Retention{Age: 7 * 24 * time.Hour, Bytes: 10 << 30, Messages: 5e6},
			StoreSync:  supervisor.StoreSync{Envelopes: true, EnvelopeTopics: []string{"/waku/1/0x01020304/rfc26"}},
			StorePeers: []string{somePeer}, CatchUpInterval: 5 * time.Second, CatchUpWindow: 48 * time.Hour,
		},
		http: httpapi.Config{Version: Version(), Rate: transport.Rate{Count: 9, Per: 2 * time.Second}, MaxStreams: httpapi.DefaultMaxStreams},
		mail: mail.Config{
			Address: "127.0.0.1:30303", AllowUnencrypted: true, Topics: []mail.Topic{{1, 2, 3, 4}}, MinPoW: 0.002,
			MaxPeers: 10, MaxPeersPerAddress: 11, RequestRate: 12, Bridge: true, BridgePubsubTopic: "/a,b",
		},
	}
	if got := (input{file: everySetting}).plan(t); !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
	if p := (input{flags: "--rate-limit off --store off"}).plan(t); !p.node.Network.NoRateLimit || !p.http.NoRateLimit || !p.mail.NoRateLimit || !p.node.NoStore {
		t.Errorf("off did not reach every part: %+v", p)
	}
}

func TestAFileWorksHoweverItWasSaved(t *testing.T) {
	const clean = "# Café\nretention-age = \"7d\"\nretention-size = \"10GB\"\nlog-level = \"warn\"\nstore = \"off\"\n"
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, mark).NewEncoder().String(crlf)
		return text
	}
	for name, file := range map[string]string{
		"clean": clean, "BOM": "\ufeff" + clean, "CRLF": crlf, "CR": strings.ReplaceAll(clean, "\n", "\r"),
		"UTF-16LE": utf16(unicode.LittleEndian, unicode.UseBOM), "UTF-16BE": utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE unmarked": utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"pasted":            strings.ReplaceAll(clean, " = ", "\u00a0=\u00a0"),
		"as typed":          "Retention_Age = ' 1 Week '\n--retention-size = '10 gb'\nLOG-LEVEL = 'WARNING'\nstore = false",
		"tables":            "store = 'Off'\nlog.level = 'warn'\n[retention]\nage = '168H'\nsize = 10_000_000_000",
	} {
		s := input{file: file}.settings(t)
		if s.Store.RetentionAge.value.Std() != 168*time.Hour || s.Store.RetentionSize.value != 10e9 ||
			slog.Level(s.Node.LogLevel) != slog.LevelWarn || s.Store.Store != off {
			t.Errorf("%s: got %+v %+v", name, s.Node, s.Store)
		}
	}
}

func TestAWrongSettingNamesItsSourceAndCause(t *testing.T) {
	for in, want := range map[input]string{
		{file: `filter-tll = "1m"`}:                        `node.toml: unknown key "filter-tll": did you mean "filter-ttl"?`,
		{file: "[retention]\nsise = 1"}:                    `unknown key "retention.sise": did you mean "retention-size"?`,
		{file: `token = "x"`}:                              `did you mean "http-token"?`,
		{file: `staticnode = []`}:                          `"staticnode" is nwaku's: ours is "peer"`,
		{file: `rln-relay-dynamic = true`}:                 "has no counterpart: the node reads the roots",
		{file: `colour = "red"`}:                           "prints them all",
		{file: "\nfilter-ttl = 2m\n"}:                      `line 2: the value of "filter-ttl" needs quotes`,
		{file: `data-dir = “d”`}:                           "straight quotes",
		{file: `data-dir = "C:\Users"`}:                    "single quotes",
		{file: "# caf\xe9"}:                                "line 1 is not UTF-8",
		{file: "```toml\n```"}:                             "line 1: remove this Markdown fence",
		{file: "filter-ttl = 60"}:                          `node.toml: filter-ttl: "60" is not a duration`,
		{file: "max-queries = 10.000"}:                     "no fraction",
		{file: "max-queries = [1]"}:                        "not a list",
		{file: "max-queries = 1\nmax_queries = 2"}:         "set twice",
		{file: "listen = []"}:                              "listen is empty",
		{file: strings.Repeat("#", 2<<20)}:                 "over 1 MiB",
		{env: "WAKUROUTER_RETENTION_SIZE=1,5GB"}:           `WAKUROUTER_RETENTION_SIZE: "1,5GB" is not a size`,
		{flags: "--config absent.toml"}:                    "absent.toml: no such file",
		{flags: "--filter-ttl 0"}:                          "--filter-ttl: must be above zero",
		{flags: "--cluster-id 70000"}:                      "over 65535",
		{flags: "--cluster-shards 2k"}:                     "from 1 to 1024",
		{flags: "--store-shards 65"}:                       "at most 64",
		{flags: "--listen 0.0.0.0:60000"}:                  "not a multiaddr such as",
		{flags: "--listen /ip4/127.0.0.1/tcp/0/wss"}:       "needs tls-cert and tls-key",
		{flags: "--peer /ip4/127.0.0.1/tcp/1"}:             "/p2p/ID",
		{flags: "--http localhost"}:                        "not HOST:PORT or off",
		{flags: "--http-token short"}:                      "at least 16 characters",
		{flags: "--http-token a --http-token-file b"}:      "keep one",
		{flags: "--http-tls"}:                              "needs tls-cert",
		{flags: "--tls-cert c"}:                            "set both",
		{flags: "--store sqlite://store.db"}:               "embedded, off or a postgres:// URL",
		{flags: "--store off --store-peer " + somePeer}:    "store is off",
		{flags: "--rate-limit storev3:1/s"}:                `did you mean "store"?`,
		{flags: "--rate-limit 100"}:                        "store:100/10s",
		{flags: "--node-key 12"}:                           "64 hex digits",
		{flags: "--node-key " + strings.Repeat("f", 64)}:   "out of range",
		{flags: "--mail-bridge"}:                           "needs mail-listen",
		{flags: "--mail-listen 0 --mail-bridge --shard 1"}: "not among the pubsub topics",
		{flags: "--mail-listen 0 --mail-key 12"}:           "mail-key: ",
	} {
		s, err := in.parse(t)
		if err == nil {
			_, err = s.plan(nil)
		}
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%.100q: got %v, want %q", in, err, want)
		}
	}
}

func TestAnUnknownVariableIsAWarning(t *testing.T) {
	got := input{env: "WAKUROUTER_DATADIR=x WAKUROUTER_PROXY=y WAKUROUTER_HTTP=off HOME=z"}.settings(t).warnings
	if len(got) != 1 || !strings.Contains(got[0], "WAKUROUTER_DATADIR is not") || !strings.HasSuffix(got[0], "WAKUROUTER_DATA_DIR") {
		t.Errorf("got %q", got)
	}
}

func TestAnEmptyFileIsAWarning(t *testing.T) {
	if got := (input{file: "\n"}).settings(t).warnings; len(got) != 1 || !strings.HasSuffix(got[0], "node.toml has no settings in it") {
		t.Errorf("got %q", got)
	}
}

func TestSecretsComeFromFilesAsEditorsSaveThem(t *testing.T) {
	file := writeFile(t, "\ufeffstatus-offline-inbox\r\n")
	p := input{flags: "--mail-listen 0 --mail-password-file " + file + " --http-token-file " + file}.plan(t)
	if p.http.Token != "status-offline-inbox" || !reflect.DeepEqual(p.mail.Key, mail.KeyFromPassword("status-offline-inbox")) {
		t.Errorf("got %q and %x", p.http.Token, p.mail.Key)
	}
}
