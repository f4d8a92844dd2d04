package serve

import (
	"flag"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "rewrite the tables of settings in docs/reference/settings.md")

const (
	settingsPage  = "../../../../docs/reference/settings.md"
	operatingPage = "../../../../docs/operating.md"
)

func readPage(t *testing.T, name string) string {
	t.Helper()
	page, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return string(page)
}

func settingsTables(s *Settings) string {
	code := func(text string) string {
		if text == "" {
			return ""
		}
		return "`" + strings.NewReplacer("|", `\|`, ",", "`, `").Replace(text) + "`"
	}
	var tables strings.Builder
	group := ""
	for _, f := range s.flags {
		if f.Group.Title != group {
			group = f.Group.Title
			fmt.Fprintf(&tables, "\n| %s | Value | Default | Meaning |\n|---|---|---|---|\n", group)
		}
		value, initial := f.PlaceHolder, f.Default
		if f.IsBool() {
			value, initial = "true|false", "false"
		}
		fmt.Fprintf(&tables, "| %s | %s | %s | %s |\n", code(f.Name), code(value), code(initial), f.Help)
	}
	return tables.String() + "\n"
}

func TestDocsListEverySetting(t *testing.T) {
	page := readPage(t, settingsPage)
	at := regexp.MustCompile(`(?s)<!-- settings:.*?-->\n(.*)<!-- end of settings`).FindStringSubmatchIndex(page)
	if at == nil {
		t.Fatal("the page has lost its markers")
	}
	want := page[:at[2]] + settingsTables(input{}.settings(t)) + page[at[3]:]
	if *update {
		if err := os.WriteFile(settingsPage, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	} else if page != want {
		t.Error("docs/reference/settings.md is out of date: run go test ./cmd/wakurouter/internal/serve -run TestDocs -update")
	}
}

func TestDocsExamplesParse(t *testing.T) {
	page := strings.ReplaceAll(readPage(t, operatingPage), "\\\n", "")
	page = strings.ReplaceAll(page, " --config wakurouter.toml", "") // that file is an example of its own
	examples := regexp.MustCompile("(?m)^wakurouter serve(.*)$|(?s:^```toml\n(.*?)```)").FindAllStringSubmatch(page, -1)
	if len(examples) < 2 {
		t.Fatalf("found only %q", examples)
	}
	for _, example := range examples {
		if err := (input{flags: example[1], file: example[2]}).settings(t).conflict(); err != nil {
			t.Errorf("%s: %v", example[0], err)
		}
	}
}
