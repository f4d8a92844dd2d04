//go:build unix

// Package joining tests real processes that find each other. All are on loopback.
package joining

import (
	"encoding/json"
	"net/http"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

// serve starts a node without history, and with discv5 on a free port.
func serve(t *testing.T, flags ...string) *harness.Served {
	t.Helper()
	return harness.Serve(t, append([]string{"--store", "off", "--discv5", "--discv5-listen", "127.0.0.1:0"}, flags...)...)
}

func getJSON[T any](t *testing.T, url string) (value T) {
	t.Helper()
	response, err := http.Get(url)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if err := json.NewDecoder(response.Body).Decode(&value); err != nil {
		t.Fatal(err)
	}
	return value
}

func recordOf(t *testing.T, node *harness.Served) string {
	t.Helper()
	return getJSON[struct{ EnrURI string }](t, node.HTTP+"/info").EnrURI
}
