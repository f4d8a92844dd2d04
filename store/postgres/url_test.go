package postgres

import (
	"strings"
	"testing"
)

func TestURLs(t *testing.T) {
	for _, c := range []struct{ url, redacted, password, problem string }{
		{url: " PostgreSQL://u:hunter2@db:5432/w\n", redacted: "PostgreSQL://u:xxxxx@db:5432/w", password: "hunter2"},
		{url: "postgres://u:hunter2@x y@db/w", redacted: "postgres://u:xxxxx@db/w", password: "hunter2@x y"},
		{url: "postgres://u:hunter2%2F@a,b:1/w", redacted: "postgres://u:xxxxx@a,b:1/w", password: "hunter2/"},
		{url: "postgres://db/w?user=u&password=hunter2", redacted: "postgres://db/w?user=u&password=xxxxx", password: "hunter2"},
		{url: "postgres://u@db:5432/w", redacted: "postgres://u@db:5432/w"},
		{url: "postgres://db:5432/w?sslmode=require", redacted: "postgres://db:5432/w?sslmode=require"},
		{url: "postgres://[::1]:5432/w", redacted: "postgres://[::1]:5432/w"},
		{url: "postgres://u:12/hunter2@db/w", redacted: "postgres://u:xxxxx@db/w", problem: "%2F"},
		{url: "postgres://u:hunter2%zz@db/w", redacted: "postgres://u:xxxxx@db/w", problem: "%25"},
		{url: "postgres://u:hunter2", redacted: "postgres://u:xxxxx", problem: "@host is missing"},
		{url: "postgres://u:hunter2@db:port/w", redacted: "postgres://u:xxxxx@db:port/w", problem: "port"},
		{url: "postgres://u:hunter2@db/w?sslmode=maybe", redacted: "postgres://u:xxxxx@db/w?sslmode=maybe", problem: "sslmode"},
		{url: "postgres://db/w?password=hunter2%zz", redacted: "postgres://db/w?password=xxxxx", problem: "URL"},
		{url: "host=db password=hunter2", redacted: "host=db password=xxxxx", problem: "must look like"},
		{url: "postgress://u:hunter2@db/w", redacted: "postgress://u:xxxxx@db/w", problem: "must look like"},
	} {
		if got := Redact(c.url); got != c.redacted {
			t.Errorf("%q is redacted as %q, want %q", c.url, got, c.redacted)
		}
		config, err := parseURL(c.url)
		if c.problem == "" && (err != nil || c.password != "" && config.ConnConfig.Password != c.password) {
			t.Errorf("%q is not read with the password %q: %v", c.url, c.password, err)
		}
		if c.problem != "" && (err == nil || !strings.Contains(err.Error(), c.problem) || strings.Contains(err.Error(), "hunter2")) {
			t.Errorf("%q gave %v, want %q", c.url, err, c.problem)
		}
	}
}

func TestConnectionsAreBounded(t *testing.T) {
	for _, conns := range []int{-1, 2, 1001} {
		if _, err := Open(t.Context(), "not a URL", Options{MaxConns: conns}); err == nil || !strings.Contains(err.Error(), "from 3 to 1000") {
			t.Errorf("%d connections gave %v", conns, err)
		}
	}
}

// FuzzPassword checks that no part of a password shows, however it is written.
func FuzzPassword(f *testing.F) {
	for _, seed := range []string{"", "@", "/", "?password=", "%", ":", "#", "`: ", "\n", "://"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, middle string) {
		const part = "hunter2"
		url := "postgres://u:" + part + middle + part + "@db/w"
		shown := Redact(url)
		if config, err := parseURL(url); err != nil {
			shown += err.Error()
		} else {
			shown += config.ConnConfig.Host + config.ConnConfig.User + config.ConnConfig.Database
		}
		if strings.Contains(shown, part) || strings.Contains(shown, "\n") {
			t.Fatalf("%q shows as %q", url, shown)
		}
	})
}
