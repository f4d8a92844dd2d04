//go:build unix

package pgtest

import (
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
)

// install is where PostgreSQL's programs are, and who runs them.
type install struct {
	bin string
	// as is nil unless the test runs as root, which the server refuses to be.
	as *syscall.Credential
}

// findDirectory looks for a program on PATH, and then by a pattern that ends in its name.
func findDirectory(tb testing.TB, product, pattern string) string {
	tb.Helper()
	found, _ := filepath.Glob(pattern)
	if path, err := exec.LookPath(filepath.Base(pattern)); err == nil {
		found = append(found, path)
	}
	if len(found) == 0 {
		reason := product + " is not installed: it is neither on PATH nor at " + pattern
		if os.Getenv("CI") == "true" {
			tb.Fatal(reason)
		}
		tb.Skip(reason)
	}
	program, err := filepath.EvalSymlinks(found[len(found)-1]) // its siblings are beside the real one
	if err != nil {
		tb.Fatal(err)
	}
	return filepath.Dir(program)
}

func findInstall(tb testing.TB) install {
	tb.Helper()
	i := install{bin: findDirectory(tb, "PostgreSQL", "/usr/lib/postgresql/*/bin/initdb")}
	if os.Geteuid() == 0 {
		nobody, err := user.Lookup("nobody")
		if err != nil {
			tb.Fatalf("PostgreSQL needs a user other than root: %v", err)
		}
		uid, _ := strconv.Atoi(nobody.Uid) // numbers, on Unix
		gid, _ := strconv.Atoi(nobody.Gid)
		i.as = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	}
	return i
}

func (i install) own(dir string) error {
	if i.as == nil {
		return nil
	}
	return os.Chown(dir, int(i.as.Uid), int(i.as.Gid))
}

func (i install) command(dir, program string, args ...string) *exec.Cmd {
	command := exec.Command(filepath.Join(i.bin, program), args...)
	command.Dir = dir
	command.SysProcAttr = &syscall.SysProcAttr{Credential: i.as}
	endWithParent(command.SysProcAttr)
	return command
}
