package serve

import (
	"strings"

	"github.com/alecthomas/kong"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/store/postgres"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/acme"
	"github.com/wakurouter/wakurouter/transport/httpapi"
	"github.com/wakurouter/wakurouter/transport/rln"
)

// ParserOptions returns what a parser needs to read Settings. env is the
// environment, as os.Environ returns it.
func ParserOptions(env []string) []kong.Option {
	return []kong.Option{kong.Bind(environ(env)), libraryDefaults(), kong.ValueFormatter(helpWithDefault), kong.PostBuild(unquoteAll)}
}

// settingsOnly is a program with no command but serve.
type settingsOnly struct {
	Serve Settings `cmd:""`
}

// Load returns the settings that serve would have with these flags and variables.
func Load(flags, env []string) (*Settings, error) {
	var commands settingsOnly
	parser, err := kong.New(&commands, ParserOptions(env)...)
	if err == nil {
		_, err = parser.Parse(append([]string{"serve"}, flags...))
	}
	return &commands.Serve, err
}

func libraryDefaults() kong.Vars {
	limits := actors.DefaultLimits()
	count := func(n int) string { return units.Count(n).String() }
	return kong.Vars{
		"cluster_shards":              count(messages.DefaultShardCount),
		"rln_key_sha256":              rln.StandardKeySHA256,
		"acme_url":                    acme.DefaultURL,
		"rln_epoch":                   units.Duration(rln.DefaultEpoch).String(),
		"store_shards":                count(pebble.DefaultShards),
		"store_memory":                units.Size(pebble.DefaultMemoryBytes).String(),
		"store_min_free":              units.Size(pebble.DefaultMinFreeBytes).String(),
		"store_connections":           count(postgres.DefaultMaxConns),
		"catch_up_interval":           units.Duration(supervisor.DefaultCatchUpInterval).String(),
		"catch_up_window":             units.Duration(supervisor.DefaultCatchUpWindow).String(),
		"max_message_size":            units.Size(messages.MaxMessageSize).String(),
		"filter_ttl":                  units.Duration(limits.FilterTTL).String(),
		"discv5_listen":               transport.DefaultDiscv5Listen,
		"dns_interval":                units.Duration(transport.DefaultDNSInterval).String(),
		"shard_peers":                 count(transport.DefaultShardPeers),
		"push_timeout":                units.Duration(transport.DefaultPushTimeout).String(),
		"max_connections":             count(transport.DefaultMaxConnections),
		"max_connections_per_address": count(transport.DefaultMaxConnectionsPerAddress),
		"max_subscribers":             count(limits.Subscribers),
		"max_criteria":                count(limits.Criteria),
		"max_peer_criteria":           count(limits.PeerCriteria),
		"max_queue_size":              units.Size(limits.QueueBytes).String(),
		"max_peer_queue_size":         units.Size(limits.PeerQueueBytes).String(),
		"max_publish_queue_size":      units.Size(limits.PublishBytes).String(),
		"max_streams":                 count(httpapi.DefaultMaxStreams),
		"max_queries":                 count(limits.Queries),
	}
}

// helpWithDefault adds the default, which a placeholder would otherwise hide.
func helpWithDefault(value *kong.Value) string {
	help := kong.DefaultHelpValueFormatter(value)
	if value.Flag == nil || value.Flag.PlaceHolder == "" || value.Default == "" || strings.Contains(value.OrigHelp, "${default}") {
		return help
	}
	return help + " Default: " + strings.ReplaceAll(value.Default, ",", ", ")
}

// Help is kong's hook for the text above the flags.
func (*Settings) Help() string {
	return "Each flag is also a variable (--data-dir is WAKUROUTER_DATA_DIR) and a key of the --config file (data-dir = \"...\"). " +
		"A flag outranks a variable, and a variable outranks the file."
}

// settingsError is a fault in the settings, which starting again would not mend.
type settingsError struct{ error }

// ExitCode is that of a wrong flag.
func (settingsError) ExitCode() int { return 2 }
