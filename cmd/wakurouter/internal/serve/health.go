package serve

import (
	"cmp"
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

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/printable"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
)

// maxHealthReport is far above a report that has every warning.
const maxHealthReport = 1 << 20

// HealthCommand is `wakurouter health`.
type HealthCommand struct {
	Timeout limit[units.Duration] `default:"5s" placeholder:"DURATION" help:"How long the node has to answer."`

	Settings
}

// Help is kong's hook for the text above the flags.
func (*HealthCommand) Help() string {
	return "It finds the node by the flags, variables and file of serve, and exits with 0 only if that node is ready. Warnings are printed, and are no failure."
}

// BeforeReset is kong's first hook. A node runs on when its file is spoilt, and to fail its check
// then would have it restarted, which it could not survive.
func (c *HealthCommand) BeforeReset() error {
	c.outlivesFile = true
	return nil
}

type healthReport struct {
	NodeHealth, Problem string
	Warnings            []struct{ Kind, Text string }
}

// Run fails unless the node says that it is ready.
func (c *HealthCommand) Run(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, c.Timeout.value.Std())
	defer cancel()
	server, err := c.server()
	if err != nil {
		return err
	}
	report, err := c.ask(ctx, server)
	if alert, is := errors.AsType[*net.OpError](err); is && alert.Op == "remote error" {
		err = fmt.Errorf("%w (with acme-domain there is no HTTPS until the first certificate: see the node's log)", err)
	}
	if err != nil {
		return fmt.Errorf("no health report from %s: %w", server, err)
	}
	if report.NodeHealth != "READY" {
		return fmt.Errorf("the node is not ready: %s", cmp.Or(report.Problem, report.NodeHealth))
	}
	lines := "ready\n"
	if c.fileFault != nil {
		lines += printable.Line("warning: the node would not start again: "+c.fileFault.Error()) + "\n"
	}
	for _, warning := range report.Warnings {
		lines += printable.Line(strings.TrimSuffix("warning: "+warning.Kind+": "+warning.Text, ": ")) + "\n"
	}
	_, err = fmt.Print(lines)
	return err
}

// server prefers what the node has written down, since it may have had flags that this command has not.
func (c *HealthCommand) server() (string, error) {
	if printed, err := savedAddresses(c.Node.DataDir); err == nil && !c.typed["http"] {
		at := slices.IndexFunc(printed, func(line string) bool { return strings.HasPrefix(line, "http") })
		if at < 0 {
			return "", errHTTPOff
		}
		return printed[at], nil
	}
	if c.fileFault != nil && !c.named["http"] {
		return "", settingsError{c.fileFault}
	}
	if c.HTTP.Address == "" {
		return "", errHTTPOff
	}
	address, err := net.ResolveTCPAddr("tcp", string(c.HTTP.Address))
	if err != nil {
		return "", err
	}
	// Whatever answers on the default port need not be the node of this directory.
	if address.Port == 0 || c.named["data-dir"] && !c.named["http"] {
		return "", fmt.Errorf("no node is ready on %s", c.Node.DataDir)
	}
	if address.IP == nil {
		address.IP = net.IPv4zero
	}
	return httpURL(address, c.HTTP.TLS), nil
}

var errHTTPOff = errors.New("http is off, so the node cannot be asked")

func (c *HealthCommand) ask(ctx context.Context, server string) (report healthReport, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, server+"/health", nil)
	if err != nil {
		return report, err
	}
	// The certificate is for a public name and goes unchecked, so the token, which only adds the causes, stays on loopback.
	if config, _ := c.httpConfig(); config.Token != "" && net.ParseIP(request.URL.Hostname()).IsLoopback() {
		request.Header.Set("Authorization", "Bearer "+config.Token)
	}
	client := http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, DisableKeepAlives: true}}
	response, err := client.Do(request)
	if cause, ok := errors.AsType[*url.Error](err); ok {
		return report, cause.Err
	} else if err != nil {
		return report, err
	}
	defer response.Body.Close()
	if err := json.NewDecoder(io.LimitReader(response.Body, maxHealthReport)).Decode(&report); err != nil || report.NodeHealth == "" {
		return report, fmt.Errorf("it answers %s, and not as a node does", response.Status)
	}
	return report, nil
}
