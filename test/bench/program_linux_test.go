package bench

import (
	"bufio"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/procfs"
)

// program is a node in a process of its own, which is measured from outside.
type program struct {
	command       *exec.Cmd
	process       procfs.Proc
	tcp, ws, http string
}

// startProgram runs `path serve`. A script can stand for another kind of node: it becomes
// that node by exec, and has its multiaddrs printed and then a line that begins with http.
func startProgram(b *testing.B, path, dataDir string, flags ...string) *program {
	p := &program{command: exec.Command(path, append([]string{"serve", "--data-dir", dataDir, "--rate-limit", "off", "--log-level", "error",
		"--listen", loopback, "--listen", loopback + "/ws", "--http", "127.0.0.1:0", "--http-pprof"}, flags...)...)}
	p.command.Stderr = os.Stderr
	stdout, err := p.command.StdoutPipe()
	check(b, err)
	check(b, p.command.Start())
	b.Cleanup(p.stop)
	for lines := bufio.NewScanner(stdout); p.http == ""; {
		switch {
		case !lines.Scan():
			b.Fatalf("%s ended before it was ready", path)
		case strings.HasPrefix(lines.Text(), "http"):
			p.http = lines.Text()
		case strings.Contains(lines.Text(), "/ws/"):
			p.ws = lines.Text()
		default:
			p.tcp = lines.Text()
		}
	}
	p.process, err = procfs.NewProc(p.command.Process.Pid)
	check(b, err)
	return p
}

func (p *program) stop() {
	_ = p.command.Process.Kill() // It may have been stopped already.
	_ = p.command.Wait()
}

func (p *program) usage(b *testing.B) (cpu time.Duration, residentBytes int) {
	stat, err := p.process.Stat()
	check(b, err)
	return time.Duration(stat.CPUTime() * float64(time.Second)), stat.ResidentMemory()
}

// saveProfile writes one of Go's profiles to a file, such as "profile?seconds=2" or "heap".
func (p *program) saveProfile(profile, file string) error {
	response, err := http.Get(p.http + "/debug/pprof/" + profile)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return err
	}
	return os.WriteFile(file, body, 0o600)
}
