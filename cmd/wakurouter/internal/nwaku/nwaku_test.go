package nwaku

import (
	"context"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"mvdan.cc/sh/v3/shell"
)

// setup is what an operator has: files in the working directory, variables, and the words after --from-nwaku.
type setup struct {
	files map[string]string
	env   []string
	words string
}

func (s setup) move(t *testing.T) (Moved, error) {
	t.Helper()
	t.Chdir(t.TempDir())
	for name, text := range s.files {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	args, err := shell.Fields(s.words, nil)
	if err != nil {
		t.Fatal(err)
	}
	return Move(t.Context(), args, s.env, strings.NewReader(s.files["stdin"]))
}

func (s setup) moved(t *testing.T) Moved {
	t.Helper()
	moved, err := s.move(t)
	if err != nil {
		t.Fatalf("%s: %v", s.words, err)
	}
	return moved
}

func file(name, text string) setup { return setup{files: map[string]string{name: text}, words: name} }

func TestEveryWayToStartANodeGivesTheSameSettings(t *testing.T) {
	const flags = "--nodekey=0a0b --tcp-port=30304 --store --staticnode=/a --staticnode=/b"
	const toml = "nodekey = '0a0b'\ntcp-port = 30304\nstore = true\nstaticnode = ['/a', '/b']\n"
	const script = `#!/bin/sh
set -e
# wakunode2 --tcp-port=1
mkdir -p nwaku && ./wakunode2 --version
PEERS="--staticnode=/a --staticnode=/b"
if [ -n "${KEY}" ]; then KEY=--nodekey=${KEY}; else exit 1; fi
[ -n "$DOMAIN" ] && TLS=--websocket-secure-support=true
exec /usr/bin/wakunode\
  --tcp-port:"${PORT:-30304}" \ ` + `
  --store=True\
  $PEERS ${KEY} $TLS "$@" >log 2>&1
`
	want := setup{words: flags}.moved(t).Settings
	if got := strings.Join(append(want["listen"], want["peer"]...), " "); got != "/ip4/0.0.0.0/tcp/30304 /a /b" {
		t.Fatalf("got %s", got)
	}
	for name, s := range map[string]setup{
		"command":           {words: "./build/wakunode2 " + flags},
		"after --":          {words: "-- " + flags},
		"in quotes":         {words: "'wakunode2 " + flags + "'"},
		"flags in quotes":   {words: "'" + flags + "'"},
		"spelt otherwise":   {words: "--NodeKey 0a0b --tcp_port=1 --tcpPort:30304 --store=yes --staticnode=/a --staticnode /b"},
		"TOML":              file("node.toml", toml),
		"TOML from Windows": file("node.conf", "\ufeff"+strings.ReplaceAll(toml, "\n", "\r\n")),
		"stdin":             {files: map[string]string{"stdin": toml}, words: "-"},
		"file of flags":     file("flags", "# ours\n"+strings.ReplaceAll(flags, " ", "\n")),
		"script":            {files: map[string]string{"run.sh": script}, env: []string{"KEY=0a0b"}, words: "run.sh"},
		"script with CRLF":  {files: map[string]string{"run.sh": strings.ReplaceAll(script, "\n", "\r\n"), ".env": `KEY="0a0b" # ours`}, words: "run.sh"},
		"background":        file("run.sh", "nohup ./wakunode2 "+flags+" | tee log &"),
		"for ever":          file("run.sh", "while true; do wakunode2 "+flags+"; sleep 1; done"),
		"docker": {words: "run.sh", files: map[string]string{"a.toml": "store = true", "run.sh": `docker pull wakuorg/nwaku:v0.37.1
WAKUNODE2_SHARD=[5] sudo docker run -d --name nwaku -e WAKUNODE2_NODEKEY=0a0b -v "$PWD:/etc/nwaku:ro" wakuorg/nwaku:v0.37.1 \
  --config-file=/etc/nwaku/a.toml --tcp-port=30304 --staticnode=/a --staticnode=/b`}},
		"env file":            file("node.env", "WAKUNODE2_NODEKEY=\"0a0b\"\nWAKUNODE2_TCP_PORT=30304\nexport WAKUNODE2_STORE=true\nWAKUNODE2_STATICNODE='[\"/a\",\"/b\"]'"),
		"env file for docker": file("node.env", "WAKUNODE2_NODEKEY=0a0b\nWAKUNODE2_TCP_PORT=30304\nWAKUNODE2_STORE=true\nWAKUNODE2_STATICNODE=[\"/a\", \"/b\"]"),
		"flags over variables over the file": {
			files: map[string]string{"a.toml": "nodekey = '01'\ntcp-port = 1\nstore = true\nstaticnode = ['/c']"},
			env:   []string{`WAKUNODE2_NODEKEY="0a0b"`, "WAKUNODE2_TCP_PORT=2", `WAKUNODE2_STATICNODE=["/a","/b"]`},
			words: "a.toml --tcp-port=30304",
		},
		"unit": {words: "nwaku.service", files: map[string]string{"keys": "KEY=0a0b", "nwaku.service": `[Service]
ExecStart=/usr/local/bin/wakunode2 --nodekey=${KEY} \
# --tcp-port=1 \
  --staticnode=/a --staticnode=/b --store-message-db-url=postgres://db/waku?a=1&b=2 --store
Environment="WAKUNODE2_TCP_PORT=30304"
EnvironmentFile=-./keys`}},
		"compose with a list": {words: "compose.yml", env: []string{"WAKUNODE2_SHARD=[5]"}, files: map[string]string{".env": "KEY=0a0b", "compose.yml": `
x-env: &env
  WAKUNODE2_STORE: true
services:
  db: {image: postgres}
  node:
    image: ${IMAGE:-wakuorg/nwaku:v0.37.1}
    environment: {<<: *env, WAKUNODE2_TCP_PORT: 30304}
    command:
      - --nodekey="${KEY}"
      - --staticnode=/a # the first
      - "--staticnode=/b"`}},
		"compose with a text": {words: "compose.yml two", files: map[string]string{"compose.yml": `
services:
  one: {image: wakuorg/nwaku}
  two:
    image: wakuorg/nwaku
    environment: [WAKUNODE2_NODEKEY=0a0b]
    command: >
      --tcp-port=30304 \
      --store --staticnode='/a'
      --staticnode=/b`}},
		"compose with a shell": file("compose.yml", `
services:
  node:
    image: wakuorg/nwaku
    environment: {KEY: 0a0b}
    entrypoint: sh -c "wakunode --nodekey=$$KEY --tcp-port=30304 --store --staticnode=/a --staticnode=/b"`),
		"compose with a script": {words: "compose.yml", files: map[string]string{"run.sh": script, "keys": "KEY=0a0b", "compose.yml": `
services:
  node:
    image: wakuorg/nwaku
    env_file: keys
    volumes: [{type: bind, source: ./run.sh, target: /opt/start.sh}]
    entrypoint: sh
    command: [/opt/start.sh]`}},
	} {
		if got, err := s.move(t); err != nil || !reflect.DeepEqual(got.Settings, want) {
			t.Errorf("%s: %v\ngot  %v\nwant %v", name, err, got.Settings, want)
		}
	}
}

func TestOptionsBecomeSettings(t *testing.T) {
	// A setting with nothing after its = must be absent.
	for flags, want := range map[string]string{
		"--relay": "cluster-shards=1 shard=0 store=off listen=/ip4/0.0.0.0/tcp/60000 http=127.0.0.1:8645 announce= discv5= cluster-id=",
		"--store": "store=embedded retention-age=172800s retention-size=off retention-messages=off",
		"--store --store-message-retention-policy=size:1.5GB":                          "retention-size=1.5GiB retention-age=off",
		"--store --store-message-retention-policy=capacity:9":                          "retention-messages=9 retention-size=off",
		"--store --store-message-retention-policy=":                                    "retention-messages=off retention-age=off",
		"--num-shards-in-network=3":                                                    "cluster-shards=3 shard=0,1,2",
		"--cluster-id=16 --num-shards-in-network=0 --shard=32":                         "cluster-id=16 shard=32 cluster-shards=",
		"--cluster-id=16 --shard=64 --shard=32":                                        "shard=32,64 cluster-shards=",
		"--num-shards-in-network=8 --shard=1 --content-topic=/toychat/2/huilong/proto": "shard=1,3",
		"--pubsub-topic=/waku/2/rs/16/32":                                              "pubsub-topic=/waku/2/rs/16/32 shard= cluster-id=",
		"--cluster-id=1 --max-msg-size=1KiB --num-shards-in-network=2":                 "preset=twn shard=0,1,2,3,4,5,6,7 rln=true discv5=true max-message-size=",
		"--max-msg-size='1,5 KiB' --log-level=NOTICE":                                  "max-message-size=1536B log-level=info",
		"--protected-shard=/waku/2/rs/16/128:04ab":                                     "protected-shard=128:04ab",
		"--ports-shift=2 --websocket-support --discv5-discovery --listen-address=::1": "listen=/ip6/::1/tcp/60002,/ip6/::1/tcp/8002/ws " +
			"http=127.0.0.1:8647 discv5-listen=[::1]:9002",
		"--websocket-secure-support --dns4-domain-name=a.example --nat=extip:192.0.2.1": "announce=/dns4/a.example/tcp/60000," +
			"/dns4/a.example/tcp/8000/wss,/ip4/192.0.2.1/tcp/60000",
		"--nat=extip:192.0.2.1 --ext-multiaddr=/x --ext-multiaddr-only":        "announce=/x",
		"--rest=false --metrics-server":                                        "http=127.0.0.1:8008",
		"--rest=false --peer-exchange=false --discv5-bootstrap-node=enr:x":     "http=off peer-exchange=off discv5-bootnode=",
		"--rest-allow-origin=localhost:80 --rest-allow-origin='*'":             "http-allow-origin=http://localhost:80,https://localhost:80",
		"--rate-limit=px:5/1s --rate-limit=0/1s --rate-limit='storev3 : 0/1m'": "rate-limit=peer-exchange:5/1s,store:off",
		"--rln-relay --rln-relay-chain-id=5":                                   "rln=true rln-epoch=1s rln-chain-id=5",
		"--filter-subscription-timeout=60 --ip-colocation-limit=0":             "filter-ttl=60s max-connections-per-address=",
	} {
		got := setup{words: flags}.moved(t).Settings
		for setting := range strings.FieldsSeq(want) {
			if name, value, _ := strings.Cut(setting, "="); strings.Join(got[name], ",") != value {
				t.Errorf("%s: want %s, got %q", flags, setting, got[name])
			}
		}
	}
}

func TestWhatIsNotCarriedOverIsSaidWithoutSecrets(t *testing.T) {
	moved := file("run.sh", `WAKUNODE2_STATICNODE=/a WAKUNODE2_TCP_PORT=1 wakunode2 --mix --colour=hunter2 --rln-relay-cred-password='"hunter2' --websocket-port=1 $EXTRA \
		--store --store-message-db-url=postgres://u:hunter2@db/waku --nat=extip:$(wget -qO- hunter2)`).moved(t)
	said := strings.Join(append(moved.Notes, moved.LeftOut...), "\n")
	for _, want := range []string{
		"mix: ", `"colour": nwaku 0.37 has no such option`, "rln-relay-cred-password: ", "websocket-port: with the other settings",
		"taken as empty: EXTRA", "nat comes from a program", "no nodekey", "really used: WAKUNODE2_STATICNODE\n", "URL of a new database", "filter and lightpush off",
	} {
		if !strings.Contains(said, want) || strings.Contains(said, "hunter2") {
			t.Errorf("want %q and no secret in:\n%s", want, said)
		}
	}
}

func TestAScriptIsReadAndNotRun(t *testing.T) {
	file("run.sh", "touch a; echo >b; echo $(mkdir c) >>run.sh; command rm run.sh; wakunode2 --relay; exec touch d").moved(t)
	if names, _ := filepath.Glob("*"); len(names) != 1 || names[0] != "run.sh" {
		t.Errorf("the directory now holds %q", names)
	}
	ctx, cancel := context.WithCancel(t.Context())
	go cancel()
	if _, err := Move(ctx, []string{"-"}, nil, strings.NewReader("while true; do sleep 1; done")); err == nil {
		t.Error("a script that never starts a node was taken")
	}
}

func TestSettingsThatCouldNotBeSeenAreNamed(t *testing.T) {
	const node = "\nwakunode2 --relay"
	for name, test := range map[string]struct {
		setup
		want string
	}{
		"unit":    {file("a.service", "EnvironmentFile=./absent\nExecStart=wakunode2 --relay"), "absent: no such file"},
		"sourced": {file("run.sh", ". ./absent"+node), "absent: no such file"},
		"export":  {file("run.sh", "export $(grep -v '^#' node.env | xargs)"+node), "from a program"},
		"eval":    {file("run.sh", `eval "$(secrets)"`+node), "from a program"},
		"env":     {file("run.sh", "env $(cat node.env) wakunode2 --relay"), "from a program"},
		"pipe":    {file("run.sh", "source <(secrets)"+node), "from a program"},
		"loop":    {file("run.sh", "while read -r n; do S=--shard=$n; done < <(shards)\nwakunode2 --relay $S"), "shard comes from a program"},
		"extends": {file("compose.yml", "services:\n one: {image: nwaku, command: [--relay], extends: {file: base.yml, service: node}}"), "extends"},
		"override": {setup{words: "compose.yml", files: map[string]string{
			"compose.yml": "services:\n one: {image: nwaku, command: [--relay]}", "compose.override.yml": "",
		}}, "compose.override.yml"},
	} {
		if said := strings.Join(test.moved(t).Notes, "\n"); !strings.Contains(said, test.want) {
			t.Errorf("%s: want %q in:\n%s", name, test.want, said)
		}
	}
}

func TestAScriptWaitsForNoProgram(t *testing.T) {
	pipes := t.TempDir()
	s := file("run.sh", "exec > >(tee log)\ndiff <(a) <(b)\nwakunode2 --relay")
	s.env = []string{"TMPDIR=" + pipes}
	s.moved(t)
	if left, _ := os.ReadDir(pipes); len(left) > 0 {
		t.Errorf("it left %v", left)
	}
}

func TestAScriptThatGrowsWithoutEndIsGivenUp(t *testing.T) {
	for _, script := range []string{"start() { start; }; start", `A=a; while true; do A="$A$A"; done`} {
		// A slow machine may run out of time first.
		if _, err := file("run.sh", script).move(t); err == nil || !strings.Contains(err.Error(), "give only the command") {
			t.Errorf("%s: got %v", script, err)
		}
	}
}

func TestAFaultIsNamed(t *testing.T) {
	for want, s := range map[string]setup{
		"found no setting":                     {},
		"absent.toml: no such file":            {words: "absent.toml"},
		`"nat" needs quotes`:                   file("node.conf", "nat = none"),
		"line 2: YAML needs plain spaces":      file("compose.yml", "services:\n\tone: {image: nwaku}"),
		"no tables":                            file("node.toml", "[rest]\nport = 1"),
		"tcp-port is set twice":                file("node.toml", "tcp-port = 1\ntcp_port = 2"),
		"nwaku's config-file":                  {words: "--config-file=absent"},
		`tcp-port is "x"`:                      {words: "--tcp-port=x"},
		"must be a port":                       {words: "--ports-shift=6000"},
		"at most 1024":                         {words: "--num-shards-in-network=1025"},
		"true or false":                        {words: "--store=perhaps"},
		"time:SECONDS":                         {words: "--store --store-message-retention-policy=2d"},
		"WAKUNODE2_SHARD is not a list":        {env: []string{"WAKUNODE2_SHARD=[1"}},
		"more than one node":                   file("run.sh", "wakunode2 --tcp-port=1 &\nwakunode2 --tcp-port=2"),
		"line 3: --nodekey is not part":        file("run.sh", "wakunode2 \\\n --store\n --nodekey=01"),
		"does not come to start":               file("run.sh", "[ -n \"$KEY\" ] || exit 1\nwakunode2 --store"),
		"the output of a command":              file("run.sh", "wakunode2 --store $(cat flags)"),
		"name one after the file, of one, two": file("compose.yml", "services:\n one: {image: nwaku}\n two: {image: nwaku}"),
	} {
		if _, err := s.move(t); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestEveryCounterpartIsASetting(t *testing.T) {
	page, err := os.ReadFile("../../../../docs/reference/settings.md") // whose tables are made from the settings
	if err != nil {
		t.Fatal(err)
	}
	for name, o := range options {
		for ours := range strings.FieldsSeq(o.ours) {
			if ours != "config" && !strings.Contains(string(page), "\n| `"+ours+"` |") {
				t.Errorf("%s leads to %s, which is no setting", name, ours)
			}
		}
	}
}
