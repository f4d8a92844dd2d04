package operating

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

// typeInto has a real shell, on a terminal that zsh provides, complete a line with Tab. The line then prints its words.
const typeInto = `
zmodload zsh/zpty
shell=$1 setup=$2; shift 2
zpty typing ${=shell}
zpty -w typing "$setup; echo set''up"
zpty -r typing seen '*setup*'
for line; do
	zpty -wn typing "$line"$'\t \001echo do""ne: \005 e""nd\n'
	zpty -r typing seen '*done: *end*'
	print -r -- ${${seen##*done: }%% end*}
done
zpty -d typing
`

func TestShellsComplete(t *testing.T) {
	t.Parallel()
	var typed, want []string
	for _, c := range [][2]string{
		{"wakurouter ser", "wakurouter serve"},
		{"wakurouter serve --discv5 --log-l", "wakurouter serve --discv5 --log-level"},
		{"wakurouter serve --log-level de", "wakurouter serve --log-level debug"},
		{"wakurouter serve --http=:1 --peer-exchange=a", "wakurouter serve --http=:1 --peer-exchange=ask"},
		{"wakurouter id --config no", "wakurouter id --config node.toml"},
		{"wakurouter history --config=no", "wakurouter history --config=node.toml"},
		{"wakurouter serve --cluster-id no", "wakurouter serve --cluster-id no"},
		{"wakurouter completion z", "wakurouter completion zsh"},
	} {
		typed, want = append(typed, c[0]), append(want, c[1])
	}
	for shell, setup := range map[string]string{
		"bash --norc -i": "source <(wakurouter completion bash)",
		"zsh -f -i":      "bindkey -e; autoload compinit; compinit -uD; source <(wakurouter completion zsh)",
		"fish":           "wakurouter completion fish | source",
	} {
		name := strings.Fields(shell)[0]
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for _, program := range []string{"zsh", name} {
				if _, err := exec.LookPath(program); err != nil {
					harness.Missing(t, err.Error())
				}
			}
			ctx, cancel := context.WithTimeout(t.Context(), 2*harness.Patience)
			defer cancel()
			dir := filepath.Dir(writeFile(t, "node.toml", ""))
			run := func(args ...string) string {
				command := exec.CommandContext(ctx, args[0], args[1:]...)
				command.Dir, command.WaitDelay = dir, time.Second
				command.Env = []string{"PATH=" + filepath.Dir(harness.Binary(t)) + ":" + os.Getenv("PATH"), "HOME=" + t.TempDir(), "TERM=dumb", "HISTFILE=/dev/null"}
				output, err := command.Output()
				must(t, err)
				return strings.TrimSpace(string(output))
			}
			var got []string
			if name == "fish" { // which can be asked without a terminal
				for _, line := range typed {
					at := strings.LastIndex(line, " ") + 1
					word, _, _ := strings.Cut(run("fish", "--no-config", "-c", setup+"; complete -C '"+line+"'"), "\t")
					got = append(got, line[:at]+cmp.Or(word, line[at:]))
				}
			} else {
				got = strings.Split(run(append([]string{"zsh", "-f", "-c", typeInto, "zsh", shell, setup}, typed...)...), "\n")
			}
			if !slices.Equal(got, want) {
				t.Errorf("got  %q\nwant %q", got, want)
			}
		})
	}
}
