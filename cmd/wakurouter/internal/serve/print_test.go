package serve

import (
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/alecthomas/kong"
)

func printed(t testing.TB, s *Settings) string {
	t.Helper()
	var text strings.Builder
	if err := s.print(&text); err != nil {
		t.Fatal(err)
	}
	return text.String()
}

func TestPrintedSettingsReadBack(t *testing.T) {
	for _, in := range []input{{}, {file: everySetting}, {flags: `--rate-limit off --http off --retention-age off --data-dir C:\"x"`}} {
		text := printed(t, in.settings(t))
		if got, want := (input{file: text}).plan(t), in.plan(t); !reflect.DeepEqual(got, want) {
			t.Errorf("%s\ngot  %+v\nwant %+v", text, got, want)
		}
	}
}

func TestSecretsAreNeverShown(t *testing.T) {
	for in, want := range map[input]string{
		{flags: "--http-token hunter2 --mail-key hunter2 --node-key hunter2"}: "# http-token is set",
		{env: "WAKUROUTER_MAIL_PASSWORD=hunter2"}:                             "# mail-password is set",
		{flags: "--store postgres://u:hunter2@db:5432/waku?sslmode=require"}:  `store = "postgres://u@db:5432/waku?sslmode=require" #`,
		{flags: "--store postgres://db/waku?password=hunter2&user=u"}:         `store = "postgres://db/waku?user=u" #`,
		{flags: "--store postgres://db/waku?password=a&hunter2"}:              `store = "postgres://db/waku" #`,
		{flags: "--store postgres://u:p@hunter2@db/waku"}:                     `store = "postgres://u@db/waku" #`,
		{flags: "--store postgres://u:12/hunter2@db/waku"}:                    "percent-encoded",
		{flags: "--store postgres://u:12?hunter2@db/waku"}:                    "percent-encoded",
		{flags: "--store postgres://u:hunter2#@db/waku"}:                      "percent-encoded",
		{flags: "--store postgres://u:hunter2%zz@db/waku"}:                    "percent-encoded",
		{flags: "--store postgress://u:hunter2@db/waku"}:                      "postgres:// URL",
		{flags: "--rln-rpc-url https://rpc.example/hunter2"}:                  "# rln-rpc-url is set",
		{flags: "--rln-contract https://rpc.example/hunter2"}:                 "40 hex digits",
		{file: "rln-rpc-url: https://rpc.example/hunter2?a=b"}:                "line 1",
		{file: "[rln]\nrpc-url = hunter2'"}:                                   "line 2",
		{file: "http-token = hunter2"}:                                        "needs quotes",
		{file: "[http]\ntoken = hunter2'"}:                                    "line 2",
		{file: `http-tokn = "hunter2"`}:                                       "unknown key",
	} {
		s, err := in.parse(t)
		var shown string
		if err != nil {
			shown = err.Error()
		} else {
			shown = printed(t, s)
		}
		if strings.Contains(shown, "hunter") || !strings.Contains(shown, want) {
			t.Errorf("%q: want %q and no secret in:\n%s", in, want, shown)
		}
	}
}

func FuzzConfigFile(f *testing.F) {
	for _, seed := range []string{
		everySetting, "\xff\xfes\x00t\x00o\x00r\x00e\x00=\x00'\x00o\x00n\x00'\x00", "[http]\ntoken = 'x'\npprof = 'on'",
		"store = 'postgres://u:p@h/d?password=x'", "filter-ttl = 2m\n", "rate-limit = 'on,store:1/s'",
	} {
		f.Add(seed)
	}
	comments := regexp.MustCompile(`(?m)^#.*\n| # its password.*`)
	// Building a parser costs far more than using it, so all inputs share one.
	var commands struct {
		Serve Command `cmd:""`
	}
	parser, name := kong.Must(&commands, ParserOptions(nil)...), writeFile(f, "")
	reprint := func(t *testing.T, file string) (string, error) {
		must(t, os.WriteFile(name, []byte(file), 0o600))
		if _, err := parser.Parse([]string{"serve", "--config", name}); err != nil {
			return "", err
		}
		return printed(t, &commands.Serve.Settings), nil
	}
	f.Fuzz(func(t *testing.T, file string) {
		text, err := reprint(t, file)
		if err != nil {
			return
		}
		if again, err := reprint(t, text); err != nil || comments.ReplaceAllString(again, "") != comments.ReplaceAllString(text, "") {
			t.Errorf("printed\n%s\nwhich reads back as\n%s%v", text, again, err)
		}
	})
}
