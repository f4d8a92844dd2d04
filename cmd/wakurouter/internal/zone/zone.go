// Package zone is the command that writes the signed DNS tree of a fleet.
package zone

import (
	"cmp"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
	"github.com/wakurouter/wakurouter/transport"
)

const (
	// The root changes with the fleet. Every other name is the hash of its text, and never does.
	rootTTL, entryTTL = 300, 86400
	// maxString is the most that one string of a TXT record holds.
	maxString = 255
)

// Command is `wakurouter zone`.
type Command struct {
	Entries []string      `arg:"" optional:"" name:"entry" help:"A node's enr: record, which /info has as enrUri, or the enrtree:// URL of a tree to link to."`
	Domain  string        `required:"" placeholder:"NAME" help:"Where the tree will be, such as nodes.example.org."`
	KeyFile textfile.Path `required:"" placeholder:"FILE" help:"The tree's secp256k1 key, as 64 hex digits. Make one with: openssl rand -hex 32"`
	From    textfile.Path `placeholder:"FILE" help:"File of more entries, one a line. A # begins a comment."`
	Seq     uint32        `placeholder:"N" help:"Sequence number, which must rise with each change. Default: the Unix time."`
	JSON    bool          `help:"Print the URL and the TXT records as JSON, and not as a zone file."`
}

// Help is kong's hook for the text above the flags.
func (*Command) Help() string {
	return "It prints lines for a zone file, after a comment with the tree's enrtree:// URL. It contacts nobody."
}

// Run prints the zone.
func (c *Command) Run() error { return c.write(os.Stdout) }

func (c *Command) write(out io.Writer) error {
	key, keyErr := c.key()
	entries, entriesErr := c.entries()
	if err := cmp.Or(keyErr, entriesErr); err != nil {
		return err
	}
	url, texts, err := transport.SignZone(key, c.Domain, cmp.Or(uint64(c.Seq), uint64(time.Now().Unix())), entries)
	if err != nil {
		return err
	}
	if c.JSON {
		return json.NewEncoder(out).Encode(struct {
			URL string            `json:"url"`
			TXT map[string]string `json:"txt"`
		}{url, texts})
	}
	_, domain, _ := strings.Cut(url, "@")
	lines := "; " + url + "\n"
	for _, name := range slices.Sorted(maps.Keys(texts)) {
		if name != domain {
			lines += line(name, entryTTL, texts[name])
		}
	}
	// The root comes last, so that whoever publishes line by line never points to what is not there yet.
	_, err = io.WriteString(out, lines+line(domain, rootTTL, texts[domain]))
	return err
}

func line(name string, ttl int, text string) string {
	line := fmt.Sprintf("%s. %d IN TXT", name, ttl)
	for part := range slices.Chunk([]byte(text), maxString) {
		line += fmt.Sprintf(" %q", part)
	}
	return line + "\n"
}

func (c *Command) key() (crypto.PrivKey, error) {
	text, err := textfile.Read(string(c.KeyFile))
	if err != nil {
		return nil, fmt.Errorf("--key-file: %w", err)
	}
	raw, err := hex.DecodeString(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(text)), "0x"))
	if err != nil || len(raw) != 32 || slices.Max(raw) == 0 {
		return nil, fmt.Errorf("--key-file: %s does not hold a key of 64 hex digits", c.KeyFile)
	}
	return crypto.UnmarshalSecp256k1PrivateKey(raw)
}

// entries also takes the quotes that jq leaves, and lists with commas.
func (c *Command) entries() (entries []string, err error) {
	text := strings.Join(c.Entries, "\n")
	if c.From != "" {
		more, err := textfile.Read(string(c.From))
		if err != nil {
			return nil, fmt.Errorf("--from: %w", err)
		}
		text += "\n" + more
	}
	for line := range strings.Lines(text) {
		line, _, _ = strings.Cut(line, "#")
		entries = append(entries, strings.Fields(strings.NewReplacer(`"`, " ", ",", " ").Replace(line))...)
	}
	if len(entries) == 0 {
		return nil, errors.New("the tree would be empty: name the nodes' records, or a file of them with --from")
	}
	return entries, nil
}
