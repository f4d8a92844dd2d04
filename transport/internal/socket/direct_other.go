//go:build !linux || race

package socket

import "net"

// direct leaves the calls to the connection. The race detector needs that too: it
// learns from ordinary reads and writes that one happened before the other.
func direct(conn net.Conn) calls { return plainCalls{conn} }
