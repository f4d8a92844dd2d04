package httpapi

import (
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/idna"
)

// applicationPaths begin those that a page on an allowed origin may use. The others tell of peers
// and their topics, or change the node: a script injected into that page must not reach them.
var applicationPaths = []string{"/live/", "/lightpush/", "/relay/", "/filter/", "/store/", "/debug/v1/", "/info", "/version", healthPath}

// CheckOrigins says what is wrong with a value for Config.AllowOrigins, if anything is.
func CheckOrigins(list string) error {
	_, err := parseOrigins(list)
	return err
}

// parseOrigins returns each as a browser writes it.
func parseOrigins(list string) (origins []string, _ error) {
	for text := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == ',' || r == ' ' }) {
		u, err := url.Parse(strings.ToLower(text))
		switch {
		case strings.Contains(text, "*"):
			return nil, fmt.Errorf("origin %q has a wildcard: name each one, since any page that matched could publish and read", text)
		case err != nil || u.Scheme == "" || u.Hostname() == "":
			return nil, fmt.Errorf("origin %q is not a scheme and a host, such as https://app.example or http://localhost:5173", text)
		case u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" || u.Fragment != "":
			return nil, fmt.Errorf("origin %q has more than a scheme, a host and a port: browsers tell only %s://%s", text, u.Scheme, u.Host)
		}
		name, err := idna.ToASCII(u.Hostname())
		if err != nil {
			return nil, fmt.Errorf("origin %q: %w", text, err)
		}
		port := u.Port()
		if u.Scheme == "http" && port == "80" || u.Scheme == "https" && port == "443" {
			port = ""
		}
		origins = append(origins, u.Scheme+"://"+strings.TrimSuffix(net.JoinHostPort(name, port), ":"))
	}
	return origins, nil
}

// admitsOrigin reports whether a request is from an allowed origin to a route that is for those, and if so tells the browser.
func (s *Server) admitsOrigin(w http.ResponseWriter, r *http.Request) bool {
	header, origin := w.Header(), r.Header.Get("Origin")
	if len(s.origins) > 0 {
		header.Add("Vary", "Origin")
	}
	if !slices.Contains(s.origins, origin) || !slices.ContainsFunc(applicationPaths, func(path string) bool { return strings.HasPrefix(r.URL.Path, path) }) {
		return false
	}
	header.Set("Access-Control-Allow-Origin", origin)
	header.Set("Access-Control-Expose-Headers", "Retry-After, "+droppedHeader)
	return true
}

// answerPreflight needs no token, since a browser sends none with one.
func answerPreflight(w http.ResponseWriter) {
	header := w.Header()
	header.Set("Access-Control-Allow-Methods", "GET, POST, PUT, DELETE")
	header.Set("Access-Control-Allow-Headers", "Authorization, Content-Type, Last-Event-ID, Cache-Control")
	header.Set("Access-Control-Allow-Private-Network", "true")
	header.Set("Access-Control-Max-Age", "600")
	w.WriteHeader(http.StatusNoContent)
}
