package operating

import (
	"bufio"
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
)

func TestInstalledBuildsRunFromAnyDirectory(t *testing.T) {
	t.Parallel()
	for name, env := range map[string][]string{"default": nil, "static": {"CGO_ENABLED=0"}} {
		t.Run(name, func(t *testing.T) {
			bin, elsewhere := t.TempDir(), t.TempDir()
			install := exec.Command("go", "install", "./cmd/wakurouter")
			install.Dir, install.Env = "../..", append(append(os.Environ(), "GOBIN="+bin), env...)
			if output, err := install.CombinedOutput(); err != nil {
				t.Fatalf("%v\n%s", err, output)
			}
			program := filepath.Join(bin, "wakurouter")
			if name == "static" && runtime.GOOS == "linux" {
				wantStatic(t, program)
			}
			command := func(args ...string) *exec.Cmd {
				c := exec.CommandContext(t.Context(), program, args...)
				c.Dir, c.Env = elsewhere, []string{}
				return c
			}
			output := func(args ...string) string {
				text, err := command(args...).CombinedOutput()
				if err != nil {
					t.Fatalf("%v: %v\n%s", args, err, text)
				}
				return string(text)
			}

			// The default data directory is all that ties the commands together.
			serve := command("serve", "--listen", freePort, "--http", "127.0.0.1:0")
			stdout, err := serve.StdoutPipe()
			must(t, err)
			must(t, serve.Start())
			lines := bufio.NewScanner(stdout)
			for !strings.HasPrefix(lines.Text(), "http://") {
				if !lines.Scan() {
					t.Fatalf("serve ended: %v", serve.Wait())
				}
			}
			output("publish", "/app/1/chat/text", "from anywhere")
			wantIn(t, output("history"), "from anywhere")
			request{url: lines.Text() + "/page/status.js"}.want(t, 200, "poll()")
			wantIn(t, output("--version"), "wakurouter "+request{url: lines.Text() + "/version"}.want(t, 200))
			wantIn(t, output("config"), `data-dir = "./wakurouter-data"`)
			wantIn(t, output("help", "serve"), "\nLimits\n", "--filter-ttl")
			must(t, serve.Process.Signal(syscall.SIGTERM))
			must(t, serve.Wait())
		})
	}
}

func wantStatic(t *testing.T, program string) {
	t.Helper()
	file, err := elf.Open(program)
	must(t, err)
	defer file.Close()
	if libraries, err := file.ImportedLibraries(); err != nil || len(libraries) > 0 {
		t.Errorf("the static build needs %v, %v", libraries, err)
	}
}
