package serve

import (
	"log/slog"
	"testing"
)

func TestTheAddressQuotaReachesTheNode(t *testing.T) {
	for flags, want := range map[string]int64{"": 0, "--address-quota AUTO": 0, "--address-quota off": -1, "--address-quota 5GB": 5e9} {
		config, err := input{flags: flags}.settings(t).nodeConfig(slog.New(slog.DiscardHandler))
		if err != nil || config.Limits.AddressQuota != want {
			t.Errorf("%q gives %d, %v", flags, config.Limits.AddressQuota, err)
		}
	}
	for _, slip := range []string{"50", "0", "plenty"} {
		if new(quota).UnmarshalText([]byte(slip)) == nil {
			t.Errorf("%q is taken", slip)
		}
	}
}
