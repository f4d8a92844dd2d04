package enrtree

import (
	"fmt"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

// branchWidth keeps a branch within the 255 characters of one TXT string.
const branchWidth = 8

// Zone is a signed tree.
type Zone struct {
	URL URL
	// Texts has the TXT record of each name. That of the domain itself is the root.
	Texts map[string]string
}

// Sign makes the tree of some records, and of links to other trees. Their order does not matter.
func Sign(key crypto.PrivKey, domain string, seq uint64, records []*enr.Record, links []URL) (Zone, error) {
	if len(records) > maxRecords || len(links) >= maxTrees {
		return Zone{}, fmt.Errorf("a tree has at most %d records and %d links", maxRecords, maxTrees-1)
	}
	public, err := key.GetPublic().Raw()
	if err != nil {
		return Zone{}, err
	}
	z := Zone{Texts: map[string]string{}}
	if z.URL, err = newURL(public, domain); err != nil {
		return Zone{}, err
	}
	if slices.Contains(links, z.URL) {
		return Zone{}, fmt.Errorf("the tree at %s would link to itself", z.URL.Domain)
	}
	z.Texts[z.URL.Domain], err = root{records: z.add(textsOf(records)), links: z.add(textsOf(links)), seq: seq}.sign(key)
	return z, err
}

// add puts entries under branches, and returns the hash of the top one.
func (z Zone) add(entries []string) string {
	if len(entries) == 0 {
		return z.put(branchPrefix)
	}
	var branches []string
	for children := range slices.Chunk(entries, branchWidth) {
		var hashes []string
		for _, child := range children {
			hashes = append(hashes, z.put(child))
		}
		branches = append(branches, branchPrefix+strings.Join(hashes, ","))
	}
	if len(branches) == 1 {
		return z.put(branches[0])
	}
	return z.add(branches)
}

func (z Zone) put(entry string) (hash string) {
	hash = hashOf(entry)
	z.Texts[hash+"."+z.URL.Domain] = entry
	return hash
}

func textsOf[T fmt.Stringer](values []T) (texts []string) {
	for _, value := range values {
		texts = append(texts, value.String())
	}
	slices.Sort(texts)
	return slices.Compact(texts)
}
