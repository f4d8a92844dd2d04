package serve

import (
	"slices"
	"strings"
	"testing"
)

// These tests only read settings. No node may run on a preset's own addresses.

func TestEveryPresetIsWellFormedAndNamesItsCluster(t *testing.T) {
	for name, cluster := range map[string]uint16{"twn": 1, "logos.test": 2, "logos.dev": 3, "status.prod": 16, "status.staging": 16} {
		s := input{flags: "--preset " + strings.ToUpper(name)}.settings(t)
		for setting := range s.Node.Preset.values() {
			if _, known := s.named[setting]; !known {
				t.Errorf("%s gives %s, which is no setting", name, setting)
			}
		}
		if err := s.conflict(); err != nil || s.Cluster().ID != cluster || len(s.Discovery.EntryNode)+len(s.Discovery.DNSDiscovery) == 0 {
			t.Errorf("%s: %v, with %+v and %+v", name, err, s.Cluster(), s.Discovery)
		}
	}
	if len(presets()) != 5 {
		t.Error("a preset is not tested")
	}
}

func TestStatusHasEveryContentTopicOnOneShard(t *testing.T) {
	cluster := input{env: "WAKUROUTER_PRESET=status.prod"}.plan(t).node.Cluster
	for _, contentTopic := range []string{"/waku/1/0x1a2b3c4d/rfc26", "/app/2/chat/proto"} {
		if topic, err := cluster.Autoshard(contentTopic); topic != "/waku/2/rs/16/32" {
			t.Errorf("%s is on %q: %v", contentTopic, topic, err)
		}
	}
	if got := cluster.Topics(); !slices.Equal(got, []string{"/waku/2/rs/16/32", "/waku/2/rs/16/64"}) || cluster.MessageLimit() != 1<<20 {
		t.Errorf("it serves %q, up to %d bytes", got, cluster.MessageLimit())
	}
}

func TestEverySourceOutranksAPreset(t *testing.T) {
	node := input{
		file:  "preset = 'logos.test'\ncluster-id = 9\ndiscv5 = false",
		env:   "WAKUROUTER_SHARD=5",
		flags: "--entry-node " + somePeer,
	}.plan(t).node
	if got := node.Cluster.Topics(); !slices.Equal(got, []string{"/waku/2/rs/9/5"}) || node.Network.Discv5.Start != nil ||
		!slices.Equal(node.Network.EntryNodes, []string{somePeer}) {
		t.Errorf("got %q and %+v", got, node.Network)
	}
	for _, in := range []input{{flags: "--preset status.prod --dns-discovery="}, {flags: "--preset status.prod", file: "dns-discovery = []"}} {
		if trees := in.plan(t).node.Network.DNSDiscovery; len(trees) > 0 {
			t.Errorf("%q leaves %q", in, trees)
		}
	}
}

func TestAPresetThatNeedsRLNDoesNotStartWithoutIt(t *testing.T) {
	for flags, want := range map[string]string{
		"--preset twn":             "needs rln-key-file (zerokit's rln_final.arkzkey) and rln-rpc-url",
		"--preset twn --rln=false": "preset twn needs rln",
		"--preset waku":            `"waku" is not one of logos.dev, logos.test, status.prod, status.staging, twn`,
	} {
		s, err := input{flags: flags}.parse(t)
		if err == nil {
			_, err = s.plan(nil)
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", flags, err, want)
		}
	}
}
