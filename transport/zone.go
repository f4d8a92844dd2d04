package transport

import (
	"fmt"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/wakurouter/wakurouter/transport/internal/enr"
	"github.com/wakurouter/wakurouter/transport/internal/enrtree"
)

// SignZone makes the DNS tree (EIP-1459) of some entries, each a node's enr: record or the
// enrtree:// URL of another tree. It returns the tree's own URL, and the TXT record of each name.
// The key is secp256k1, and seq must rise with each change.
func SignZone(key crypto.PrivKey, domain string, seq uint64, entries []string) (url string, texts map[string]string, err error) {
	links, err := parseTrees(treesAmong(entries))
	if err != nil {
		return "", nil, err
	}
	var records []*enr.Record
	for i, text := range entries {
		if IsTree(text) {
			continue
		}
		record, err := enr.Parse(text)
		if err != nil {
			return "", nil, fmt.Errorf("entry %d, %.40q: %w", i+1, text, err)
		}
		if _, hasUDP := record.UDP(); !hasUDP && len(record.Addresses()) == 0 {
			return "", nil, fmt.Errorf("entry %d, the record of %s, has no address: give that node one to announce", i+1, record.ID())
		}
		records = append(records, record)
	}
	zone, err := enrtree.Sign(key, domain, seq, records, links)
	return zone.URL.String(), zone.Texts, err
}

// CheckNameServer returns an error unless text could be Config.NameServer.
func CheckNameServer(text string) error {
	_, err := enrtree.ParseNameServer(text)
	return err
}
