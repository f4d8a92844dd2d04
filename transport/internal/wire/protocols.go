// Package wire holds the Waku v2 wire formats, for the server and the light
// client alike: protocol ids, framing, and each dialect's conversion to and
// from the model of package messages.
package wire

// The libp2p protocol ids.
const (
	FilterSubscribeID = "/vac/waku/filter-subscribe/2.0.0-beta1"
	FilterPushID      = "/vac/waku/filter-push/2.0.0-beta1"
	LegacyFilterID    = "/vac/waku/filter/2.0.0-beta1"
	LightpushID       = "/vac/waku/lightpush/3.0.0"
	LegacyLightpushID = "/vac/waku/lightpush/2.0.0-beta1"
	MetadataID        = "/vac/waku/metadata/1.0.0"
	RelayID           = "/vac/waku/relay/2.0.0"
	StoreID           = "/vac/waku/store-query/3.0.0"
	StoreBeta2ID      = "/vac/waku/store/2.0.0-beta2"
	StoreBeta3ID      = "/vac/waku/store/2.0.0-beta3"
	StoreBeta4ID      = "/vac/waku/store/2.0.0-beta4"
)
