package serve

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// preset is the name of a public network, or empty.
type preset string

func (p *preset) UnmarshalText(text []byte) error {
	if *p = preset(strings.ToLower(strings.TrimSpace(string(text)))); *p != "" && p.values() == nil {
		return fmt.Errorf("%.80q is not one of %s", text, strings.Join(p.Choices(), ", "))
	}
	return nil
}

// Choices are also what a shell completes.
func (preset) Choices() []string { return slices.Sorted(maps.Keys(presets())) }

// values returns what would follow the flag, for each setting that the preset gives. All other sources outrank it.
func (p preset) values() map[string]string { return presets()[string(p)] }

func (p preset) needsRLN() bool { return p.values()["rln"] == "true" }

// presets has the networks as their operators described them in November 2026.
func presets() map[string]map[string]string {
	const eightShards = "0,1,2,3,4,5,6,7"
	list := func(items ...string) string { return strings.Join(items, ",") }
	return map[string]map[string]string{
		"twn": {
			"cluster-id": "1", "shard": eightShards, "discv5": "true",
			"rln": "true", "rln-chain-id": "59141", "rln-contract": "0xB9cd878C90E49F797B4431fBF4fb333108CB90e6", "rln-epoch": "600s",
			"dns-discovery": "enrtree://AOGYWMBYOUIMOENHXCHILPKY3ZRFEULMFI4DOM442QSZ73TT2A7VI@test.waku.nodes.status.im",
		},
		"logos.test": {"cluster-id": "2", "shard": eightShards, "discv5": "true", "entry-node": list(
			"/dns4/node-01.do-ams3.logos.test.status.im/tcp/30303/p2p/16Uiu2HAmN2cCRGr3UWnuvrguHWGPbey2KjCwiCRHE1ELYiPob9uH",
			"/dns4/node-02.do-ams3.logos.test.status.im/tcp/30303/p2p/16Uiu2HAmPafWwkUdmfNmm9agyNaKhHPkwLKRJx2WzP4YxCtZpsGT",
			"/dns4/node-01.gc-us-central1-a.logos.test.status.im/tcp/30303/p2p/16Uiu2HAmF2zynDrd5N4C3feScpojZy7B7guRcqtVhvynTrmUWqcG",
			"/dns4/node-02.gc-us-central1-a.logos.test.status.im/tcp/30303/p2p/16Uiu2HAmNaXL7SXLyAyqAPxpBDayVnD9R9S5AyMZUhoK6C2L5uEc",
			"/dns4/node-01.ac-cn-hongkong-c.logos.test.status.im/tcp/30303/p2p/16Uiu2HAmLMrXFsmuf8vB9hffn9DuKmjeY1uTsCjZwDrVyBtcBB45",
			"/dns4/node-02.ac-cn-hongkong-c.logos.test.status.im/tcp/30303/p2p/16Uiu2HAmUZVardTBhqmmTK6wHUAm3SB66mEv5SdfoKwf2X77wTk9",
		)},
		"logos.dev": {"cluster-id": "3", "shard": eightShards, "entry-node": list(
			"/dns4/delivery-01.do-ams3.logos.dev.status.im/tcp/30303/p2p/16Uiu2HAmQabBHENv6kgCHAT8Cic517WQqE6RRtrmKVRCDVfazVNj",
			"/dns4/delivery-02.do-ams3.logos.dev.status.im/tcp/30303/p2p/16Uiu2HAmHCgyhHbfhoSdWcsU1ka7Dpx9ZEXfi2qDqSGL2RwnNv4t",
			"/dns4/delivery-01.gc-us-central1-a.logos.dev.status.im/tcp/30303/p2p/16Uiu2HAkwEoBh8ALMQDQbK2augCbpc4Ex8mt4e2JWpP9xnSPetoi",
			"/dns4/delivery-02.gc-us-central1-a.logos.dev.status.im/tcp/30303/p2p/16Uiu2HAm9FDUrL2iGDsEFYntjLAFrZEoENgEYjHvPvM14acFCZ3Z",
			"/dns4/delivery-01.ac-cn-hongkong-c.logos.dev.status.im/tcp/30303/p2p/16Uiu2HAmGrh92YTu2UpCHeY8tWAfUhwCkzt48zcX2jjrimQrbEbq",
			"/dns4/delivery-02.ac-cn-hongkong-c.logos.dev.status.im/tcp/30303/p2p/16Uiu2HAm4e3iRT5XumvXDGy2Xa2XybTJsLtqkTiEQacjs2zq661K",
		)},
		"status.prod":    statusNetwork("enrtree://AMOJVZX4V6EXP7NTJPMAYJYST2QP6AJXYW76IU6VGJS7UVSNDYZG4@boot.prod.status.nodes.status.im"),
		"status.staging": statusNetwork("enrtree://AI4W5N5IFEUIHF5LESUAOSMV6TKWF2MB6GU2YK7PU4TYUGUNOCEPW@boot.staging.status.nodes.status.im"),
	}
}

// statusNetwork serves the two shards that Status's clients use. It knows the keys of the fleet's other
// three, for an operator who adds them.
func statusNetwork(tree string) map[string]string {
	return map[string]string{
		"cluster-id": "16", "shard": "32,64", "auto-shard": "32", "max-message-size": "1024KiB", "discv5": "true", "dns-discovery": tree,
		"protected-shard": strings.Join([]string{
			"1:0461747a1b31c242d5d116baec75d6c2add6335aead6092ab2fa7eeaacd8fc9af2905207ebff8eed1c52e7c67ffa31ec830448e6c91524acdde6073f7c488db7c0",
			"128:045ced3b90fabf7673c5165f9cc3a038fd2cfeb96946538089c310b5eaa3a611094b27d8216d9ec8110bd0e0e9fa7a7b5a66e86a27954c9d88ebd41d0ab6cfbb91",
			"256:049022b33f7583f34463f5b7622e5da29f99f993e6858a478465c68ee114ccf142204eff285ed922349c4b71b178a2e1a2154b99bcc2d8e91b3994626ffa9f1a6c",
		}, ","),
	}
}
