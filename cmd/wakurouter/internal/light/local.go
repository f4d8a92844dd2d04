package light

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
)

// LocalAddresses returns the lines that the node running on a data directory
// has printed, with those that are surest to reach it first.
func LocalAddresses(dataDir string) ([]string, error) {
	text, err := textfile.Read(filepath.Join(dataDir, "addresses"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("no node is running on %s: start `wakurouter serve`, or name one with --node or --data-dir", dataDir)
	}
	addresses := strings.Fields(text)
	slices.SortStableFunc(addresses, func(a, b string) int { return cmp.Compare(detours(a), detours(b)) })
	return addresses, err
}

// LocalNode returns the best multiaddr among LocalAddresses.
func LocalNode(dataDir string) (string, error) {
	addresses, err := LocalAddresses(dataDir)
	if err != nil {
		return "", err
	}
	for _, address := range addresses {
		if strings.HasPrefix(address, "/") {
			return address, nil
		}
	}
	return "", fmt.Errorf("the node on %s listens on no multiaddr", dataDir)
}

// detours ranks an address. TLS is worst, since its certificate is for a public name.
func detours(address string) (count int) {
	parts := strings.Split(address, "/")
	if slices.Contains(parts, "tls") || slices.Contains(parts, "wss") {
		count += 4
	}
	if !strings.HasPrefix(address, "/ip4/127.") && !strings.HasPrefix(address, "/ip6/::1/") {
		count += 2
	}
	if slices.Contains(parts, "ws") {
		count++
	}
	return count
}
