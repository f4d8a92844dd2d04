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

func findInstall(tb testing.TB) install {
	tb.Helper()
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	if path, err := exec.LookPath("initdb"); err == nil {
		found = append(found, path)
	}
	if len(found) == 0 {
		const reason = "PostgreSQL is not installed: initdb is neither on PATH nor under /usr/lib/postgresql"
		if os.Getenv("CI") == "true" {
			tb.Fatal(reason)
		}
		tb.Skip(reason)
	}
	i := install{bin: filepath.Dir(found[len(found)-1])}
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
