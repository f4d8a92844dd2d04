package transport

import (
	"strings"
	"testing"
)

func TestATargetHasOneSpelling(t *testing.T) {
	const id = "16Uiu2HAmVFXtAfSj4EiR7mL2KvL4EE2wztuQgUSBoj2Jx2KeXFLN"
	v1 := strings.Repeat("ab", v1IDSize)
	for text, want := range map[string]string{
		id + "\r\n": id, "/p2p/" + id: id, "/ip4/192.0.2.1/tcp/1/ws/p2p/" + id: id, "0x" + strings.ToUpper(v1): v1,
		"\t192.0.2.1\n": "192.0.2.1", "192.0.2.1/32": "192.0.2.1", "192.0.2.1:30303": "192.0.2.1", "::ffff:192.0.2.1": "192.0.2.1",
		"192.0.2.77/24": "192.0.2.0/24", "::ffff:192.0.2.0/120": "192.0.2.0/24", "0.0.0.0/0": "0.0.0.0/0",
		"[2001:DB8::1]": "2001:db8::1", "[2001:db8::1]:80": "2001:db8::1", "fe80::1%eth0": "fe80::1", "2001:db8::1/56": "2001:db8::/56",
		"": "", "node.example": "", "192.0.2": "", "192.0.2.0/33": "", "010.0.0.1": "", "/ip4/192.0.2.1/tcp/1": "", id[:len(id)-1]: "", v1[2:]: "",
	} {
		got, err := ParseTarget(text)
		if again, _ := ParseTarget(got.String()); got.String() != want || (err == nil) != (want != "") || again != got {
			t.Errorf("%q: got %q and %v, want %q", text, got, err, want)
		}
	}
}
