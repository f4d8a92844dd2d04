package serve

import (
	"cmp"
	"encoding/json"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
	"github.com/wakurouter/wakurouter/transport/mail"
)

// IDCommand is `wakurouter id`.
type IDCommand struct {
	JSON bool `help:"Print an object with id, addresses, enr and running."`

	Settings
}

// Help is kong's hook for the text above the flags.
func (*IDCommand) Help() string {
	return "It prints the id, then the addresses, then the record, one a line. It takes the flags, variables and file of serve, " +
		"and makes the node's key if there is none yet. Of a node that is running, it prints what that node has."
}

type contact struct {
	ID        string   `json:"id"`
	Addresses []string `json:"addresses"`
	ENR       string   `json:"enr,omitempty"`
	Running   bool     `json:"running"`
}

// Run prints how others know the node, and reach it.
func (c *IDCommand) Run() error {
	found, isRunning := runningContact(c.Node.DataDir)
	if !isRunning || c.typed["node-key"] {
		var err error
		if found, err = c.foresee(c.Node.startLogging(os.Stderr)); err != nil {
			return err
		}
	}
	if c.JSON {
		return json.NewEncoder(os.Stdout).Encode(found)
	}
	_, err := fmt.Println(strings.TrimSpace(strings.Join(slices.Concat([]string{found.ID}, found.Addresses, []string{found.ENR}), "\n")))
	return err
}

// runningContact does not believe the files of a node that was killed, whose settings may have changed since.
func runningContact(dataDir textfile.Path) (found contact, isRunning bool) {
	printed, err := savedAddresses(dataDir)
	if err != nil || len(printed) == 0 || !isHeld(dataDir) {
		return contact{}, false
	}
	record, _ := textfile.Read(filepath.Join(string(dataDir), recordFile)) // the first release wrote none
	return contact{
		ID: filepath.Base(printed[0]), ENR: strings.TrimSpace(record), Running: true,
		Addresses: slices.DeleteFunc(printed, func(line string) bool { return strings.HasPrefix(line, "http") }),
	}, true
}

func (c *IDCommand) foresee(log *slog.Logger) (contact, error) {
	// A certificate need not exist yet, so of the config's faults only that of the key counts.
	config, _ := c.nodeConfig(slog.New(slog.DiscardHandler))
	_, keyErr := parseNodeKey(c.Node.NodeKey)
	if err := cmp.Or(c.conflict(), keyErr); err != nil {
		return contact{}, settingsError{err}
	}
	if config.Network.Identity == nil {
		if err := checkKeyOwner(c.Node.DataDir); err != nil {
			return contact{}, err
		}
	}
	for _, warning := range c.warnings {
		log.Warn(warning)
	}
	foreseen, err := config.Contact()
	if err != nil {
		return contact{}, err
	}
	if foreseen.IsNew {
		log.Info("made the node's key", "data-dir", c.Node.DataDir)
	}
	if slices.ContainsFunc(c.Network.Listen, func(a address) bool { return strings.Contains(string(a)+"/", "/tcp/0/") }) {
		log.Warn("an address on port 0 is left out, since the node picks that port at each start")
	}
	id, idErr := peer.IDFromPrivateKey(foreseen.Identity)
	enodes, enodeErr := c.Mail.foreseenURLs(foreseen.Identity)
	return contact{ID: id.String(), Addresses: append(append([]string{}, foreseen.Addrs...), enodes...), ENR: foreseen.ENR}, cmp.Or(idErr, enodeErr)
}

// foreseenURLs has the mailserver's URL, unless that is off or picks its port.
func (m mailSettings) foreseenURLs(identity crypto.PrivKey) ([]string, error) {
	if _, port, _ := net.SplitHostPort(string(m.Listen)); port == "" || port == "0" {
		return nil, nil
	}
	key, err := identity.Raw()
	if err != nil {
		return nil, err
	}
	url, err := mail.Config{Address: string(m.Listen), PrivateKey: key}.URL()
	return []string{url}, err
}
