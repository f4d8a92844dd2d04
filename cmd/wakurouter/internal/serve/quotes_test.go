package serve

import (
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
)

func TestQuotesChangeNoSetting(t *testing.T) {
	s := input{file: everySetting}.settings(t)
	values, err := readConfigFile(writeFile(t, everySetting+"http-token = '0123456789abcdef'\nmail-password = 'a \"b'"), s.flags)
	must(t, err)
	planWith := func(open, end string) (byVariable, byFlag plan) {
		var env, flags []string
		for name, value := range values {
			env = append(env, envName(name)+"="+open+value.text+end)
			flags = append(flags, "--"+name+"="+open+value.text+end)
		}
		plan := func(s *Settings, err error) plan {
			must(t, err)
			p, err := s.plan(nil)
			must(t, err)
			return p
		}
		return plan(Load(nil, append(env, "WAKUROUTER_LOG_LEVEL="+open+end))), plan(Load(flags, nil))
	}
	want, _ := planWith("", "")
	for _, pair := range [][2]string{{`"`, `"`}, {` '`, `' `}, {"“", "”"}} {
		if byVariable, byFlag := planWith(pair[0], pair[1]); !reflect.DeepEqual(byVariable, want) || !reflect.DeepEqual(byFlag, want) {
			t.Errorf("in %s:\ngot  %+v\nand  %+v\nwant %+v", pair, byVariable, byFlag, want)
		}
	}
}

func TestAListMayHaveQuotesOnEachItem(t *testing.T) {
	for _, list := range []string{`"/a,/b"`, `"/a","/b"`, `'/a', /b`, `["/a", "/b"]`, `'["/a","/b",]'`} {
		s, err := Load(nil, []string{"WAKUROUTER_PUBSUB_TOPIC=" + list})
		if err != nil || !slices.Equal(s.Node.PubsubTopic, []topic{"/a", "/b"}) {
			t.Errorf("%s: got %q, %v", list, s.Node.PubsubTopic, err)
		}
	}
}

func TestAQuoteWithoutItsPairIsRefused(t *testing.T) {
	for _, variable := range []string{
		`WAKUROUTER_DATA_DIR="/path`, `WAKUROUTER_DATA_DIR="/path" # the "big" disk`, `WAKUROUTER_CONFIG='a"`,
		`WAKUROUTER_PUBSUB_TOPIC=/a,"/b`, `WAKUROUTER_HTTP_TOKEN="hunter2-hunter2-hunter2" # new`,
	} {
		s, err := Load(nil, []string{variable})
		if err == nil {
			_, err = s.plan(nil)
		}
		if err == nil || !strings.Contains(err.Error(), "begins with a quote") || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v", variable, err)
		}
	}
}

func TestQuotesAroundASecretAreNamed(t *testing.T) {
	for text, want := range map[string]string{`"0123456789abcdef"` + "\r\n": "0123456789abcdef", `'"0123456789abcdef"'`: `"0123456789abcdef"`} {
		in := input{flags: "--http-token-file " + writeFile(t, text)}
		if got, cautions := in.plan(t).http.Token, in.settings(t).cautions(); got != want || len(cautions) != 1 || !strings.HasPrefix(cautions[0], "http-token is in quotes") {
			t.Errorf("%s: got %s and %q", text, got, cautions)
		}
	}
}

func TestADirectoryThatHasQuotesInItsNameIsKept(t *testing.T) {
	t.Chdir(t.TempDir())
	in := input{env: `WAKUROUTER_DATA_DIR="/path"`}
	if s := in.settings(t); s.Node.DataDir != "/path" || len(s.cautions()) > 0 {
		t.Errorf("got %s and %q", s.Node.DataDir, s.cautions())
	}
	must(t, os.MkdirAll(`"/path"`, 0o700))
	if s := in.settings(t); s.Node.DataDir != `"/path"` || len(s.cautions()) != 1 {
		t.Errorf("got %s and %q", s.Node.DataDir, s.cautions())
	}
}
