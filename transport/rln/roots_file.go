package rln

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/consensys/gnark-crypto/ecc/bn254/fr"

	"github.com/wakurouter/wakurouter/transport/internal/wholefile"
)

// A full window takes 4 KiB.
const fileVersion, maxFileSize = 1, 64 << 10

// rootsFile keeps the window over a restart, since the contract remembers only five roots.
type rootsFile struct {
	// name is empty if there is no file.
	name     string
	chainID  uint64
	contract string
}

type savedRoots struct {
	Version  int    `json:"version"`
	ChainID  uint64 `json:"chain_id"`
	Contract string `json:"contract"`
	// Roots are in hex as the contract gives them, newest first.
	Roots []string `json:"roots"`
}

// load returns all the roots or none. An absent file is no error.
func (f rootsFile) load() ([]fr.Element, error) {
	file, err := os.Open(f.name)
	if f.name == "" || errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return f.decode(io.LimitReader(file, maxFileSize))
}

func (f rootsFile) decode(from io.Reader) ([]fr.Element, error) {
	var saved savedRoots
	switch err := json.NewDecoder(from).Decode(&saved); {
	case err != nil:
		return nil, fmt.Errorf("it is damaged: %w", err)
	case saved.Version != fileVersion:
		return nil, fmt.Errorf("it has version %d, and this program reads version %d", saved.Version, fileVersion)
	case saved.ChainID != f.chainID || saved.Contract != f.contract:
		return nil, fmt.Errorf("it is for contract %.42q on chain %d", saved.Contract, saved.ChainID)
	}
	window := make([]fr.Element, min(len(saved.Roots), windowSize))
	for i := range window {
		word, err := hex.DecodeString(strings.TrimPrefix(saved.Roots[i], "0x"))
		if err != nil || window[i].SetBytesCanonical(word) != nil || window[i].IsZero() {
			return nil, fmt.Errorf("it is damaged at root %d", i+1)
		}
	}
	return window, nil
}

func (f rootsFile) save(window []fr.Element) error {
	if f.name == "" {
		return nil
	}
	saved := savedRoots{Version: fileVersion, ChainID: f.chainID, Contract: f.contract}
	for _, root := range window {
		saved.Roots = append(saved.Roots, fmt.Sprintf("%#x", root.Bytes()))
	}
	text, err := json.MarshalIndent(saved, "", "  ")
	if err != nil {
		return err
	}
	return wholefile.Write(f.name, append(text, '\n'))
}
