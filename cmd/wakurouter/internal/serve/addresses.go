package serve

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
	"github.com/wakurouter/wakurouter/transport"
)

// address is a multiaddr.
type address string

func (a *address) UnmarshalText(raw []byte) error {
	text := strings.TrimSpace(string(raw))
	parsed, err := ma.NewMultiaddr(text)
	if err != nil || strings.ContainsAny(text, `\,`) {
		return fmt.Errorf("%.200q is not a multiaddr such as /ip4/127.0.0.1/tcp/60000 or /dns4/node.example/tcp/443/wss", text)
	}
	*a = address(parsed.String())
	return nil
}

// peerAddress is a multiaddr that ends in a peer's id, a node's record, or the URL of a tree of records.
type peerAddress address

func (p *peerAddress) UnmarshalText(text []byte) error {
	if *p = peerAddress(strings.TrimSpace(string(text))); strings.HasPrefix(strings.ToLower(string(*p)), "enr") {
		return transport.CheckPeer(string(*p))
	}
	if err := (*address)(p).UnmarshalText(text); err != nil {
		return err
	}
	if info, err := peer.AddrInfoFromString(string(*p)); err != nil || len(info.Addrs) == 0 {
		return fmt.Errorf("%.200q needs an address and then /p2p/ID, as its node prints at start", *p)
	}
	return nil
}

func texts[Text ~string](values []Text) []string {
	var all []string
	for _, value := range values {
		all = append(all, string(value))
	}
	return all
}

// hostPort is a TCP address to listen on, or off, which is empty.
type hostPort string

func (h *hostPort) UnmarshalText(raw []byte) error {
	text := strings.TrimSpace(string(raw))
	if *h = ""; isOff(text) {
		return nil
	}
	address := strings.TrimSuffix(strings.TrimPrefix(text, "http://"), "/")
	if !strings.Contains(address, ":") {
		address = "127.0.0.1:" + address // a bare port
	}
	_, port, err := net.SplitHostPort(address)
	if _, badPort := strconv.ParseUint(port, 10, 16); err != nil || badPort != nil || strings.Contains(address, "/") || len(strings.Fields("."+address)) > 1 {
		return fmt.Errorf("%.80q is not HOST:PORT or off", text)
	}
	*h = hostPort(address)
	return nil
}

func (h hostPort) String() string { return cmp.Or(string(h), off) }

// addressesFile holds, in the data directory, the lines that a running node
// printed. Client commands find the node by it.
const addressesFile = "addresses"

// recordFile holds the node's record, and comes and goes with addressesFile.
const recordFile = "record"

// saveAddressesEvery is the wait after a failure to write addressesFile.
const saveAddressesEvery = time.Second

// keepAddresses writes the files now or, on a full disk, once it can: the node serves without
// them. The function that it returns removes them.
func keepAddresses(dataDir textfile.Path, lines, record string, log *slog.Logger) (remove func() error) {
	stop := make(chan struct{})
	var retrying sync.WaitGroup
	if err := saveAddresses(dataDir, lines, record); err != nil {
		// That of a run that was killed would mislead.
		log.Warn("cannot write the node's addresses to the data directory, so client commands need --node", "error", errors.Join(err, removeAddresses(dataDir)))
		retrying.Go(func() {
			for err != nil {
				select {
				case <-stop:
					return
				case <-time.After(saveAddressesEvery):
					err = saveAddresses(dataDir, lines, record)
				}
			}
		})
	}
	return func() error {
		close(stop)
		retrying.Wait()
		return removeAddresses(dataDir)
	}
}

// savedAddresses returns the lines of addressesFile.
func savedAddresses(dataDir textfile.Path) ([]string, error) {
	text, err := textfile.Read(filepath.Join(string(dataDir), addressesFile))
	return strings.Fields(text), err
}

// saveAddresses writes the record first, so that whoever finds the addresses finds that too.
func saveAddresses(dataDir textfile.Path, lines, record string) error {
	if err := replaceFile(filepath.Join(string(dataDir), recordFile), record+"\n"); err != nil {
		return err
	}
	return replaceFile(filepath.Join(string(dataDir), addressesFile), lines)
}

// replaceFile never shows a reader half of the text.
func replaceFile(name, text string) error {
	if err := os.WriteFile(name+".new", []byte(text), 0o644); err != nil {
		_ = os.Remove(name + ".new") // if it was made at all
		return err
	}
	return os.Rename(name+".new", name)
}

func removeAddresses(dataDir textfile.Path) error {
	for _, name := range []string{addressesFile, recordFile} {
		if err := os.Remove(filepath.Join(string(dataDir), name)); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	return nil
}
