package peers

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/light"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/serve"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
)

// maxAnswer is far above the list of a full node's peers.
const maxAnswer = 256 << 20

// Node holds the flags that say how to reach a node's HTTP API.
type Node struct {
	DataDir       textfile.Path  `env:"WAKUROUTER_DATA_DIR" default:"./wakurouter-data" placeholder:"DIR" help:"Where a local node keeps its data."`
	URL           *string        `name:"url" placeholder:"URL" help:"A node's HTTP address, such as https://node.example:8645. Default: the node of --data-dir."`
	HTTPToken     string         `name:"http-token" env:"WAKUROUTER_HTTP_TOKEN" verbatim:"" placeholder:"TOKEN" help:"The node's HTTP token, if it has one."`
	HTTPTokenFile textfile.Path  `name:"http-token-file" env:"WAKUROUTER_HTTP_TOKEN_FILE" placeholder:"FILE" help:"File that holds the token."`
	CAFile        textfile.Path  `name:"ca-file" placeholder:"FILE" help:"For https, trust the authorities in this PEM file and no others."`
	Timeout       units.Duration `default:"1m" placeholder:"DURATION" help:"How long the node has for each answer."`

	serve.NodeFile
}

// api is one node's HTTP API.
type api struct {
	server, token string
	client        *http.Client
}

func (n *Node) open(ctx context.Context) (*api, error) {
	token, err := light.Passphrase("--http-token", n.HTTPToken, n.HTTPTokenFile)
	if err != nil {
		return nil, err
	}
	server, err := n.server()
	if err != nil {
		return nil, err
	}
	secure, err := light.Trusting(n.CAFile)
	if err != nil {
		return nil, fmt.Errorf("--ca-file: %w", err)
	}
	if n.URL == nil && net.ParseIP(server.Hostname()).IsLoopback() {
		// The certificate is for a public name, and loopback is as safe without it as plain HTTP there is.
		secure = &tls.Config{MinVersion: tls.VersionTLS12, InsecureSkipVerify: true}
	}
	node := &api{strings.TrimSuffix(server.String(), "/"), token, &http.Client{
		Timeout: n.Timeout.Std(), Transport: &http.Transport{TLSClientConfig: secure},
		// A redirect would turn an order into a GET, whose success would pass for the order's.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	if n.URL == nil {
		err = n.checkIdentity(ctx, node)
	}
	return node, err
}

// checkIdentity keeps an order from another node, which has taken the port of one that was killed.
func (n *Node) checkIdentity(ctx context.Context, node *api) error {
	info, err := decode[struct{ ListenAddresses []string }](node.call(ctx, http.MethodGet, "/info", nil))
	if refused, _ := errors.AsType[refusal](err); refused.status == http.StatusForbidden {
		return nil // this address may be banned, and the order be to lift that
	} else if err != nil {
		return err
	}
	own, _ := light.LocalNode(string(n.DataDir)) // one that listens nowhere cannot be told from another
	_, id, known := strings.Cut(own, "/p2p/")
	if known && !slices.ContainsFunc(info.ListenAddresses, func(address string) bool { return strings.HasSuffix(address, id) }) {
		return fmt.Errorf("the node on %s is not running, and another answers at %s", n.DataDir, node.server)
	}
	return nil
}

// server refuses an empty --url, which an unset shell variable would make it, and which would then mean the local node.
func (n *Node) server() (*url.URL, error) {
	if n.URL != nil {
		server, err := url.Parse(strings.TrimSpace(*n.URL))
		if err != nil || server.Scheme != "http" && server.Scheme != "https" || server.Host == "" || server.User != nil || server.RawQuery+server.Fragment != "" {
			return nil, errors.New("--url is not of the form http://HOST:PORT or https://HOST:PORT, with at most a path")
		}
		return server, nil
	}
	printed, err := light.LocalAddresses(string(n.DataDir))
	if err != nil {
		return nil, errors.New(strings.Replace(err.Error(), "--node", "--url", 1))
	}
	if at := slices.IndexFunc(printed, func(line string) bool { return strings.HasPrefix(line, "http") }); at >= 0 {
		return url.Parse(printed[at])
	}
	return nil, fmt.Errorf("the node on %s has http off, so it takes no orders", n.DataDir)
}

// refusal is an answer other than a success.
type refusal struct {
	status int
	text   string
}

func (r refusal) Error() string {
	switch {
	case r.status == http.StatusUnauthorized:
		return "the node wants its HTTP token: give --config, --http-token-file or WAKUROUTER_HTTP_TOKEN"
	case r.status == http.StatusConflict:
		return r.text + ", with --force"
	case r.status == http.StatusMethodNotAllowed, strings.HasPrefix(r.text, "404 page"):
		return "the node lacks this route: it may be an older version"
	case r.text == "" || strings.HasPrefix(r.text, "<"): // a proxy's page
		return fmt.Sprintf("the answer is %d %s", r.status, http.StatusText(r.status))
	}
	return fmt.Sprintf("%.1000s", r.text)
}

// answer is a success.
type answer struct {
	status int
	body   []byte
}

// call sends a body of JSON, unless that is nil.
func (a *api) call(ctx context.Context, method, path string, body []byte) (answer, error) {
	request, err := http.NewRequestWithContext(ctx, method, a.server+path, bytes.NewReader(body))
	if err != nil {
		return answer{}, err
	}
	if body != nil {
		request.Header.Set("Content-Type", "application/json")
	}
	if a.token != "" {
		request.Header.Set("Authorization", "Bearer "+a.token)
	}
	response, err := a.client.Do(request)
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return answer{}, fmt.Errorf("%s: %w (give --url with the certificate's name, or --ca-file)", a.server, errors.Unwrap(err))
	} else if err != nil {
		return answer{}, fmt.Errorf("no answer from %s: %w", a.server, errors.Unwrap(err))
	}
	defer response.Body.Close()
	all, err := io.ReadAll(io.LimitReader(response.Body, maxAnswer))
	if err != nil {
		return answer{}, fmt.Errorf("no whole answer from %s: %w", a.server, err)
	}
	if response.StatusCode != http.StatusOK && response.StatusCode != http.StatusAccepted {
		return answer{}, refusal{response.StatusCode, strings.TrimSpace(string(all))}
	}
	return answer{response.StatusCode, all}, nil
}

func send[Body any](ctx context.Context, a *api, method, path string, body Body) (answer, error) {
	encoded, err := json.Marshal(body)
	if err != nil {
		return answer{}, err
	}
	return a.call(ctx, method, path, encoded)
}

// decode takes what call returns.
func decode[Value any](got answer, err error) (value Value, _ error) {
	if err == nil && json.Unmarshal(got.body, &value) != nil {
		err = errors.New("the answer is not that of a wakurouter node")
	}
	return value, err
}
