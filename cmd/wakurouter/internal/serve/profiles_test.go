package serve

import (
	"maps"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/transport"
)

func TestPushProfilesAndMessageSizeComeFromEverySource(t *testing.T) {
	want := map[string]transport.PushProfile{"go-waku": transport.PushStreams, "app=2": transport.PushKept}
	for _, in := range []input{
		{flags: "--push-profile go-waku=paced --push-profile Go-Waku=STREAMS --push-profile app=2=kept --max-message-size 1MiB"},
		{env: "WAKUROUTER_PUSH_PROFILE=go-waku=streams,app=2=kept WAKUROUTER_MAX_MESSAGE_SIZE=1024KiB"},
		{file: "push-profile = ['go-waku = streams', 'app=2=kept']\nmax-message-size = 1048576"},
	} {
		if node := in.plan(t).node; !maps.Equal(node.Network.PushProfiles, want) || node.Cluster.MessageLimit() != 1<<20 {
			t.Errorf("%v gives %v and %d", in, node.Network.PushProfiles, node.Cluster.MessageLimit())
		}
	}
	for flags, cause := range map[string]string{
		"--push-profile kept": "AGENT=kept", "--push-profile =kept": "AGENT=kept", "--push-profile a=fast": "AGENT=kept",
		"--max-message-size 2097153": "from 1KiB to 2MiB", "--max-message-size 150": "not 150B", "--max-message-size 0": "above zero",
	} {
		if _, err := (input{flags: flags}).parse(t); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s gives %v", flags, err)
		}
	}
}

func TestSettingsThatMayMisleadGetAWarning(t *testing.T) {
	for flags, want := range map[string]string{
		"--store off --mail-listen 127.0.0.1:0":              "archives none",
		"--max-message-size 2MiB --max-peer-queue-size 1MiB": "cut a healthy subscriber off",
		"--max-message-size 2MiB --mail-listen 127.0.0.1:0":  "",
		"--store off": "",
	} {
		got := strings.Join(input{flags: flags}.settings(t).cautions(), "\n")
		if !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s warns %q", flags, got)
		}
	}
}
