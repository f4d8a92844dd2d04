package devp2p

import (
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/rlp"
	"github.com/golang/snappy"
)

// generator is the public key of the private key 1.
const generator = "79be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798483ada7726a3c4655da4fbfc0e1108a8fd17b448a68554199c47d08ffb10d4b8"

func TestParseURL(t *testing.T) {
	for text, want := range map[string]string{
		"enode://" + generator + "@127.0.0.1:30303":                        "127.0.0.1:30303",
		" enode://" + strings.ToUpper(generator) + "@[::1]:1?discport=0\n": "[::1]:1",
		"enode://" + generator + "@mail.example:443":                       "mail.example:443",
		"enode://" + generator + "@127.0.0.1":                              "is not HOST:PORT",
		"enode://" + generator + "@127.0.0.1:70000":                        "is not HOST:PORT",
		"enode://" + generator[2:] + "@127.0.0.1:1":                        "has 126 characters",
		"enode://00" + generator[2:] + "@127.0.0.1:1":                      "typing error",
		"127.0.0.1:30303": "enode://KEY@HOST:PORT",
	} {
		_, got, err := ParseURL(text)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%q gives %q, want %q", text, got, want)
		}
	}
}

func FuzzParseURL(f *testing.F) {
	f.Add("enode://" + generator + "@127.0.0.1:30303?discport=0")
	f.Fuzz(func(t *testing.T, text string) {
		key, _, err := ParseURL(text)
		if err != nil {
			return
		}
		if again, _, err := ParseURL(IDOf(key).URL("[::1]:1")); err != nil || IDOf(again) != IDOf(key) {
			t.Fatalf("the key of %q does not come back: %v", text, err)
		}
	})
}

func FuzzPacket(f *testing.F) {
	greeting, err := rlp.EncodeToBytes(&hello{Version: 5, Capabilities: []capability{{Name: "waku", Version: 1}}})
	if err != nil {
		f.Fatal(err)
	}
	f.Add(greeting)
	f.Add(snappy.Encode(nil, TooManyPeers.encode()))
	f.Add([]byte{0xff, 0xff, 0xff, 0x07}) // claims to inflate to 16 MiB
	endpoint := Endpoint{Capability: "waku", Versions: []uint{0, 1}}
	f.Fuzz(func(t *testing.T, body []byte) {
		if plain, _ := unpack(body, true); len(plain) > MaxPacketSize {
			t.Fatalf("inflated to %d bytes", len(plain))
		}
		if d := decodeDisconnect(body); decodeDisconnect(d.Reason.encode()) != d {
			t.Fatalf("reason %d does not come back", d.Reason)
		}
		if theirs, err := decodeHello(helloCode, body); err == nil {
			if version, _ := endpoint.negotiate(theirs.Capabilities); version > 1 {
				t.Fatalf("agreed on version %d", version)
			}
		}
	})
}
