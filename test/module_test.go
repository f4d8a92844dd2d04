package test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

// TestTheEmbeddingGuideBuildsAsAModuleOfItsOwn runs the program and the test of
// docs/embedding.md, fetching wakurouter through git as its reader would.
func TestTheEmbeddingGuideBuildsAsAModuleOfItsOwn(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("git"); err != nil {
		harness.Missing(t, "git is not installed")
	}
	repository, program, environment := t.TempDir(), t.TempDir(), os.Environ()
	run := func(dir, name string, args ...string) string {
		t.Helper()
		command := exec.CommandContext(t.Context(), name, args...)
		var stderr strings.Builder
		command.Dir, command.Env, command.Stderr = dir, environment, &stderr
		output, err := command.Output()
		if err != nil {
			t.Fatalf("%s %v: %v\n%s", name, args, err, stderr.String())
		}
		return strings.TrimSpace(string(output))
	}

	// A commit of the files as they are now, whether or not they are committed here.
	source, _ := filepath.Abs("..")
	run(repository, "git", "init", "--quiet", "--initial-branch", "main")
	run(repository, "git", "--work-tree", source, "add", "--all")
	run(repository, "git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false", "commit", "--quiet", "--message", "snapshot")

	environment = append(environment, "GOPRIVATE=github.com/wakurouter",
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://"+repository+".insteadOf", "GIT_CONFIG_VALUE_0=https://github.com/wakurouter/wakurouter",
		"GIT_ALLOW_PROTOCOL=file")

	guide, err := os.ReadFile("../docs/embedding.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, block := range regexp.MustCompile("(?s)`(\\w+\\.go)`:\n\n```go\n(.*?)```").FindAllSubmatch(guide, -1) {
		if err := os.WriteFile(filepath.Join(program, string(block[1])), block[2], 0o600); err != nil {
			t.Fatal(err)
		}
	}
	run(program, "go", "mod", "init", "example.invalid/app")
	run(program, "go", "get", "github.com/wakurouter/wakurouter/supervisor@main")
	run(program, "go", "get", "-t", ".")
	if output := run(program, "go", "test", "-vet=off", "-v", "-run", "/AppendIsIdempotent"); !strings.Contains(output, "--- PASS: TestMemory/") {
		t.Errorf("the backend's test printed %q", output)
	}
	run(program, "go", "build", "-o", "app")
	if output := run(program, "./app"); output != "pushed: hello\nstored: hello" {
		t.Errorf("the program printed %q", output)
	}
	linked := run(program, "go", "version", "-m", "app")
	if !strings.Contains(linked, "protoactor-go") || strings.Contains(linked, "go-ethereum") || strings.Contains(linked, "pgx") || strings.Contains(linked, "gnark") {
		t.Errorf("the program links:\n%s", linked)
	}
}

// TestOnlyThePluggedInPackagesLinkGoEthereum covers each package that a program may import.
func TestOnlyThePluggedInPackagesLinkGoEthereum(t *testing.T) {
	t.Parallel()
	const module = "github.com/wakurouter/wakurouter/"
	list := exec.CommandContext(t.Context(), "go", "list", "-f", `{{.ImportPath}} {{join .Deps " "}}`, module+"...")
	output, err := list.Output()
	if err != nil {
		t.Fatal(err)
	}
	var linking []string
	for line := range strings.Lines(string(output)) {
		name, deps, _ := strings.Cut(strings.TrimPrefix(line, module), " ")
		if !regexp.MustCompile(`^(cmd|test)/|/internal/`).MatchString(name) && strings.Contains(deps, "go-ethereum") {
			linking = append(linking, name)
		}
	}
	if got := strings.Join(linking, " "); got != "transport/discv5 transport/mail" {
		t.Errorf("go-ethereum is linked by %s", got)
	}
}
