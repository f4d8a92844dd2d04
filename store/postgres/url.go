package postgres

import (
	"errors"
	"net/url"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5/pgxpool"
)

const mask = "xxxxx"

var (
	scheme = regexp.MustCompile(`(?i)^postgres(ql)?://`)
	// A password that was not escaped may run on, so all that follows it is masked.
	passwordSetting = regexp.MustCompile(`(?is)(password\s*=).*`)
	userPassword    = regexp.MustCompile(`(?s)^((?:[^:]*:/+)?[^:]*:).*@`)
	// What is left of a URL that lost its host: a port would be a number.
	bareUserPassword = regexp.MustCompile(`(?s)^([^:]*:/+[^:/@\[]*:)[0-9]*[^0-9/?,@][^@]*$`)
)

// IsURL reports whether text is meant as a PostgreSQL URL, valid or not.
// It serves the command line, and programs have no need of it.
func IsURL(text string) bool { return scheme.MatchString(strings.TrimSpace(text)) }

// Redact masks the password in a URL, also in one that is malformed.
// It serves the command line, and programs have no need of it.
func Redact(url string) string {
	url = strings.TrimSpace(url)
	if at := strings.LastIndexByte(url, '@'); at < 0 {
		url = bareUserPassword.ReplaceAllString(url, "${1}"+mask)
	} else if setting := passwordSetting.FindStringIndex(url); setting != nil && setting[0] < at {
		// Either may hold the other, so nothing from the first of them on is safe.
		url = userPassword.ReplaceAllString(url[:setting[0]]+"@", "${1}"+mask+"@") + mask
	} else if strings.Count(url[:at], ":") > 1 || !IsURL(url) {
		url = userPassword.ReplaceAllString(url, "${1}"+mask+"@")
	}
	return passwordSetting.ReplaceAllString(url, "${1}"+mask)
}

// parseURL refuses what the driver would misread, since a part of the password
// would then be taken for a host or a database, and be named in errors.
func parseURL(text string) (*pgxpool.Config, error) {
	text = strings.TrimSpace(text)
	prefix := scheme.FindString(text)
	if prefix == "" {
		return nil, errors.New("it must look like postgres://user:password@host:5432/database")
	}
	rest := text[len(prefix):]
	if at := strings.LastIndexByte(rest, '@'); at >= 0 {
		if _, err := url.PathUnescape(rest[:at]); err != nil || strings.ContainsAny(rest[:at], "/?#") {
			return nil, errors.New("in a user name or password write / as %2F, ? as %3F, # as %23, % as %25 and @ as %40, or set PGPASSWORD")
		}
		rest = strings.NewReplacer("@", "%40", " ", "%20").Replace(rest[:at]) + rest[at:]
	} else if bareUserPassword.MatchString(text) {
		return nil, errors.New("its port is not a number, or @host is missing after the password")
	}
	config, err := pgxpool.ParseConfig(strings.ToLower(prefix) + rest)
	if err == nil {
		return config, nil
	}
	// The driver quotes the URL, and may quote a part of it again as the cause.
	message := err.Error()
	cause := message[strings.LastIndex(message, "`: ")+1:]
	if passwordSetting.MatchString(text) {
		cause, _, _ = strings.Cut(cause, "(")
	}
	return nil, errors.New(strings.Join(strings.Fields(strings.TrimPrefix(cause, ": ")), " "))
}
