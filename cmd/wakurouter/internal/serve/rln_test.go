package serve

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/test/rlntest"
)

const someContract = "0xC0000000000000000000000000000000000000De"

func TestRLNSettingsAsPeopleWriteThem(t *testing.T) {
	key, sum := rlntest.KeyFile(t)
	urlFile := writeFile(t, "\ufeffHTTPS://rpc.example/v3/key\r\n")
	in := input{env: "WAKUROUTER_RLN=on", flags: "--data-dir d", file: fmt.Sprintf(
		"[rln]\nkey-file = '%s'\nkey-sha256 = ' 0X%s'\nrpc-url-file = '%s'\ncontract = '%s '\nchain-id = '0xE705'\nepoch = '600s'", key, strings.ToUpper(sum), urlFile, someContract)}
	for _, in := range []input{in, {file: printed(t, in.settings(t))}} {
		got := in.plan(t).rln
		if got.URL != "HTTPS://rpc.example/v3/key" || got.Contract != rlntest.Contract || got.ChainID != 59141 || got.Epoch != 10*time.Minute ||
			got.RootsFile != filepath.Join("d", "rln-roots.json") {
			t.Errorf("got %+v", got)
		}
	}
}

func TestRLNThatCannotWorkIsAnError(t *testing.T) {
	key, sum := rlntest.KeyFile(t)
	network := "--rln --rln-chain-id 1 --rln-contract " + someContract
	withKey := network + " --rln-key-file " + key + " --rln-key-sha256 " + sum
	const url = " --rln-rpc-url https://rpc.example/hunter2"
	for flags, want := range map[string]string{
		network:                                                     "needs rln-key-file (zerokit's rln_final.arkzkey) and rln-rpc-url",
		network + url:                                               "needs rln-key-file",
		withKey:                                                     "needs rln-rpc-url",
		"--rln --rln-key-file " + key + url:                         "needs rln-contract and rln-chain-id",
		network + url + " --rln-key-file " + key:                    "not the expected verifying key",
		withKey + url + " --rln-epoch 1500ms":                       "whole number of seconds",
		withKey + url + " --rln-rpc-url-file f":                     "both set",
		withKey + url + " --rln-chain-id 0":                         "chain id",
		withKey + url + "%zz":                                       "percent-encoded",
		withKey + " --rln-rpc-url wss://hunter2/":                   "WebSocket",
		withKey + " --rln-rpc-url hunter2:8545":                     "https://HOST/PATH",
		withKey + " --rln-rpc-url-file https://rpc.example/hunter2": "rln-rpc-url-file is a URL",
	} {
		s, err := input{flags: flags}.parse(t)
		if err == nil {
			_, err = s.plan(nil)
		}
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want %q", flags, err, want)
		}
	}
}

func TestAnEndpointWithoutRLNIsACaution(t *testing.T) {
	in := input{flags: "--rln-rpc-url https://rpc.example"}
	if cautions := in.settings(t).cautions(); in.plan(t).rln != nil || len(cautions) != 1 || !strings.Contains(cautions[0], "rln is off") {
		t.Errorf("got %q", cautions)
	}
}
