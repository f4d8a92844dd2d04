package serve

import (
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/transport/mail"
)

func TestQuotesChangeNoSetting(t *testing.T) {
	s := input{file: everySetting}.settings(t)
	values, err := readConfigFile(writeFile(t, everySetting), s.flags)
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
		`WAKUROUTER_PUBSUB_TOPIC=/a,"/b`, `WAKUROUTER_NODE_KEY="hunter2" # new`,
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

// Clients of the first release have the quotes in their token and password too.
func TestQuotesAroundATokenOrPasswordStayAndAreNamed(t *testing.T) {
	for _, text := range []string{`"0123456789abcdef"`, `'0123456789abcdef'`, `"0123456789abcdef" # new`} {
		file := writeFile(t, text+"\r\n")
		for _, env := range [][]string{
			{"WAKUROUTER_HTTP_TOKEN=" + text, "WAKUROUTER_MAIL_PASSWORD=" + text},
			{"WAKUROUTER_HTTP_TOKEN_FILE=" + file, "WAKUROUTER_MAIL_PASSWORD_FILE=" + file},
		} {
			s, err := Load([]string{"--mail-listen=30303"}, env)
			must(t, err)
			p, err := s.plan(nil)
			must(t, err)
			if p.http.Token != text || !slices.Equal(p.mail.Key, mail.KeyFromPassword(text)) {
				t.Errorf("%q gave the token %s, or another key", env, p.http.Token)
			}
			if said := s.cautions(); len(said) != 2 || !strings.HasPrefix(said[0], "http-token is in quotes") || !strings.HasPrefix(said[1], "mail-password is in quotes") {
				t.Errorf("%q: got %q", env, said)
			}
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
