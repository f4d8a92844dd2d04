package manager

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"

	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/wholefile"
)

const (
	fileVersion = 1
	// maxFileSize is ten times that of a full one.
	maxFileSize = 1 << 20
)

type file struct {
	Version int `json:"version"`
	// Peers has the one that relayed last at the end.
	Peers []savedPeer `json:"peers"`
}

// savedPeer is a record, and the addresses besides public ones that its source could name.
type savedPeer struct {
	Record    string `json:"record"`
	Private   bool   `json:"private,omitempty"`
	LinkLocal bool   `json:"link_local,omitempty"`
	Loopback  bool   `json:"loopback,omitempty"`
}

func savedPeerOf(e book.Entry) savedPeer {
	reach := e.Source.Reach
	return savedPeer{e.Record.String(), reach&book.Private != 0, reach&book.LinkLocal != 0, reach&book.Loopback != 0}
}

func (p savedPeer) reach() (reach book.Reach) {
	for part, has := range map[book.Reach]bool{book.Private: p.Private, book.LinkLocal: p.LinkLocal, book.Loopback: p.Loopback} {
		if has {
			reach |= part
		}
	}
	return reach
}

func readFile(path string) ([]savedPeer, error) {
	switch info, err := os.Stat(path); {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular() || info.Size() > maxFileSize:
		return nil, fmt.Errorf("it is not a file of at most %d bytes", maxFileSize)
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var f file
	if err := json.Unmarshal(bytes.TrimPrefix(text, []byte("\ufeff")), &f); err != nil {
		return nil, fmt.Errorf("it is damaged: %w", err)
	}
	if f.Version != fileVersion {
		return nil, fmt.Errorf("it has version %d, and this program reads %d", f.Version, fileVersion)
	}
	return f.Peers[max(len(f.Peers)-maxRemembered, 0):], nil
}

func writeFile(path string, peers []savedPeer) error {
	text, err := json.MarshalIndent(file{fileVersion, peers}, "", "  ")
	if err != nil {
		return err
	}
	return wholefile.Write(path, append(text, '\n'))
}
