//go:build unix

package pgtest

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/ports"
)

const poolerSettings = `
[databases]
* = host=127.0.0.1 port=%d

[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = plain
auth_file = users
pool_mode = %s
default_pool_size = 3
server_round_robin = 1
`

// Pooler starts PgBouncer in a pool mode, such as "transaction". It has three
// sessions for each database, and hands them out in turn. The function that it
// returns changes a URL of the server into one that leads through the pooler.
func (s *Server) Pooler(tb testing.TB, mode string) (through func(url string) string) {
	tb.Helper()
	install := s.install
	install.bin = findDirectory(tb, "PgBouncer", "/usr/sbin/pgbouncer")
	port := ports.Reserve(s.tb)
	settings := fmt.Sprintf("pooler-%d.ini", port)
	s.must(os.WriteFile(filepath.Join(s.dir, settings), fmt.Appendf(nil, poolerSettings, s.port, port, mode), 0o644))
	s.must(os.WriteFile(filepath.Join(s.dir, "users"), fmt.Appendf(nil, "%q %q\n", User, Password), 0o644))
	through = func(url string) string {
		return strings.Replace(url, fmt.Sprintf(":%d/", s.port), fmt.Sprintf(":%d/", port), 1)
	}
	pooler := install.command(s.dir, "pgbouncer", settings)
	exited := s.launch(pooler, settings+".log", through(s.URL("postgres")))
	tb.Cleanup(func() {
		_ = pooler.Process.Kill() // it may have ended by itself
		<-exited
	})
	return through
}
