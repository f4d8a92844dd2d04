//go:build unix

// Package pgtest runs a throwaway PostgreSQL server on loopback, for tests.
package pgtest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/wakurouter/wakurouter/test/internal/ports"
)

// The role that owns every database of a Server.
const (
	User     = "waku"
	Password = "pw-7c1e-throwaway"
)

const patience = time.Minute

// Server is a PostgreSQL server that ends with its test.
type Server struct {
	tb       testing.TB
	install  install
	dir      string
	port     int
	settings []string

	process   *os.Process
	exited    chan struct{}
	frozen    []int
	databases atomic.Int64
}

// Start creates and starts a server. Each setting is name=value. Where PostgreSQL
// is not installed it skips the test, or fails it if CI is true. Only a benchmark's
// has autovacuum, whose locks would fail a trim at a moment of chance.
func Start(tb testing.TB, settings ...string) *Server {
	tb.Helper()
	if _, isBenchmark := tb.(*testing.B); !isBenchmark {
		settings = append([]string{"autovacuum=off"}, settings...)
	}
	s := newServer(tb, settings)
	s.must(os.WriteFile(filepath.Join(s.dir, "password"), []byte(Password), 0o644))
	initdb := s.install.command(s.dir, "initdb", "-D", "data", "-U", User, "--pwfile", "password",
		"--auth", "scram-sha-256", "--encoding", "UTF8", "--no-locale", "--no-sync")
	if output, err := initdb.CombinedOutput(); err != nil {
		tb.Fatalf("initdb: %v\n%s", err, output)
	}
	s.Restart()
	return s
}

func newServer(tb testing.TB, settings []string) *Server {
	tb.Helper()
	s := &Server{tb: tb, install: findInstall(tb), settings: settings}
	var err error
	s.dir, err = os.MkdirTemp("", "pgtest") // the server's user cannot enter tb.TempDir
	s.must(err)
	tb.Cleanup(func() {
		s.Crash()
		s.must(os.RemoveAll(s.dir))
	})
	s.must(s.install.own(s.dir))
	s.port = ports.Reserve(tb)
	return s
}

// Standby copies the server, and starts the copy as its standby. Commits wait for
// it from then on. Crash takes it away, and Restart brings it back.
func (s *Server) Standby() *Server {
	s.tb.Helper()
	standby := newServer(s.tb, []string{"wal_retrieve_retry_interval=100ms"})
	backup := s.install.command(standby.dir, "pg_basebackup", "-D", "data", "-d", s.URL("postgres"),
		"--write-recovery-conf", "--checkpoint", "fast", "--no-sync")
	if output, err := backup.CombinedOutput(); err != nil {
		s.tb.Fatalf("pg_basebackup: %v\n%s", err, output)
	}
	standby.Restart()
	s.settings = append(s.settings, "synchronous_standby_names=*", "synchronous_commit=remote_apply")
	s.Restart()
	return standby
}

func (s *Server) must(err error) {
	s.tb.Helper()
	if err != nil {
		s.tb.Fatalf("PostgreSQL: %v", err)
	}
}

// URL returns the address of a database, with the password.
func (s *Server) URL(database string) string {
	return fmt.Sprintf("postgres://%s:%s@127.0.0.1:%d/%s?sslmode=disable", User, Password, s.port, database)
}

// NewDatabase creates an empty database and returns its URL.
func (s *Server) NewDatabase(tb testing.TB) string {
	tb.Helper()
	name := fmt.Sprint("archive", s.databases.Add(1))
	Exec(tb, s.URL("postgres"), "CREATE DATABASE "+name)
	return s.URL(name)
}

// Connect returns a connection that ends with the test.
func Connect(tb testing.TB, url string) *pgx.Conn {
	tb.Helper()
	conn, err := pgx.Connect(tb.Context(), url)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = conn.Close(context.Background()) })
	return conn
}

// Exec runs statements on a connection of their own.
func Exec(tb testing.TB, url, statements string) {
	tb.Helper()
	conn := Connect(tb, url)
	defer conn.Close(tb.Context())
	if _, err := conn.Exec(tb.Context(), statements); err != nil {
		tb.Fatalf("%s: %v", statements, err)
	}
}

// Restart starts the server on its old port, after a Crash if it is running, and
// returns once it takes connections.
func (s *Server) Restart() {
	s.tb.Helper()
	s.Crash()
	args := []string{"-D", "data", "-h", "127.0.0.1", "-p", strconv.Itoa(s.port), "-k", ""}
	for _, setting := range s.settings {
		args = append(args, "-c", setting)
	}
	server := s.install.command(s.dir, "postgres", args...)
	s.exited = s.launch(server, "log", s.URL("postgres"))
	s.process = server.Process
}

// launch starts a program, and returns once it takes connections at the URL.
func (s *Server) launch(program *exec.Cmd, logName, url string) (exited chan struct{}) {
	s.tb.Helper()
	log, err := os.Create(filepath.Join(s.dir, logName))
	s.must(err)
	defer log.Close()
	program.Stderr = log
	s.must(program.Start())
	exited = make(chan struct{})
	go func() {
		_ = program.Wait() // the log says why
		close(exited)
	}()

	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	for poll := time.Tick(20 * time.Millisecond); ; {
		conn, err := pgx.Connect(ctx, url)
		if err == nil {
			s.must(conn.Close(ctx))
			return exited
		}
		select {
		case <-poll:
			continue
		case <-exited:
		case <-ctx.Done():
		}
		output, _ := os.ReadFile(log.Name())
		_ = program.Process.Kill() // it may have ended by itself
		s.tb.Fatalf("%s did not start: %v\n%s", program.Path, err, output)
	}
}

// Crash ends the server with no checkpoint, so that its next start is a recovery.
func (s *Server) Crash() {
	if s.process == nil {
		return
	}
	s.Thaw()
	_ = s.process.Signal(syscall.SIGQUIT) // it may have ended by itself
	<-s.exited
	s.process = nil
}

// Freeze suspends the server: its sockets stay open, and nothing answers.
func (s *Server) Freeze() {
	s.tb.Helper()
	conn := Connect(s.tb, s.URL("postgres"))
	defer conn.Close(s.tb.Context())
	s.must(s.process.Signal(syscall.SIGSTOP))
	s.frozen = []int{s.process.Pid}
	rows, _ := conn.Query(s.tb.Context(),
		"SELECT pid FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()")
	sessions, err := pgx.CollectRows(rows, pgx.RowTo[int])
	s.must(err)
	for _, pid := range sessions {
		_ = syscall.Kill(pid, syscall.SIGSTOP) // the session may just have ended
	}
	s.frozen = append(sessions, s.frozen...)
}

// Thaw undoes Freeze.
func (s *Server) Thaw() {
	for _, pid := range s.frozen {
		_ = syscall.Kill(pid, syscall.SIGCONT)
	}
	s.frozen = nil
}
