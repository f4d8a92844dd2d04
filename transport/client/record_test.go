package client

import (
	"net"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/transport/internal/book"
)

func TestAStrangersNameIsJudgedByItsTextAndByWhereItLeads(t *testing.T) {
	for host, want := range map[string]bool{
		"node.example": true, "192.0.2.1": true, "10.0.0.1": false, "::1": false, ".": false,
		"localhost": false, "a.LocalHost.": false, "intranet": false, "2130706433": false, "127.1": false, "0x7f.0x1": false,
	} {
		if got := (address{host: host, barred: book.Anywhere}).seemsAllowed(); got != want {
			t.Errorf("%s seems allowed: %v", host, got)
		}
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	_, err = dial(t.Context(), address{network: "tcp4", host: "localhost", port: port, barred: book.Anywhere}, Config{})
	if err == nil || !strings.Contains(err.Error(), "private or local") {
		t.Errorf("dialling a name for loopback gave %v", err)
	}
}
