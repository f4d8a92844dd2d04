package serve

import (
	"strings"
	"testing"
)

func TestTheClusterIsNeverASurprise(t *testing.T) {
	for flags, want := range map[string]struct {
		cluster uint16
		caution string
	}{
		"--cluster-id 16 --shard 32 --shard 64":                          {16, "shard 64 is beyond the cluster's 8"},
		"--cluster-id 16 --shard 32 --auto-shard 32":                     {16, ""},
		"--pubsub-topic /waku/2/rs/16/32":                                {0, "set cluster-id to 16"},
		"--pubsub-topic /waku/2/rs/16/32 --cluster-id 16":                {16, ""},
		"--pubsub-topic /waku/2/rs/16/32 --cluster-id 0":                 {0, "is of cluster 16"},
		"--pubsub-topic /waku/2/rs/16/32 --shard 1":                      {0, "is of cluster 16"},
		"--pubsub-topic /waku/2/rs/0/1 --pubsub-topic /waku/2/rs/2/1":    {0, "is of cluster 2"},
		"--pubsub-topic /waku/2/rs/0/1 --pubsub-topic /waku/2/app/proto": {0, ""},
	} {
		in := input{flags: flags}
		cluster, cautions := in.plan(t).node.Cluster.ID, strings.Join(in.settings(t).cautions(), "\n")
		if cluster != want.cluster || !strings.Contains(cautions, want.caution) || (cautions == "") != (want.caution == "") || strings.Contains(cautions, "\n") {
			t.Errorf("%s: got cluster %d and %q", flags, cluster, cautions)
		}
	}
}
