package supervisor

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/libp2p/go-libp2p/core/crypto"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// What a data directory holds.
const (
	lockFile          = "lock"
	keyFile           = "node.key"
	subscriptionsFile = "subscriptions"
	holesFile         = "holes"
	peersFile         = "peers.json"
	bansFile          = "bans.json"
	historyFolder     = "history"
)

// ErrDataDirInUse is why Start fails while another node runs on the data directory.
var ErrDataDirInUse = errors.New("in use by another node")

// lockDataDir keeps a second node from taking the same key, whatever its store.
func lockDataDir(dir string) (io.Closer, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("cannot create data directory %s: %w", dir, withoutPath(err))
	}
	if err := checkFinished(dir); err != nil {
		return nil, err
	}
	lock, err := vfs.Default.Lock(filepath.Join(dir, lockFile))
	if _, notOpened := errors.AsType[*fs.PathError](err); notOpened {
		return nil, fmt.Errorf("cannot write to data directory %s: %w", dir, withoutPath(err))
	}
	if err != nil {
		return nil, fmt.Errorf("data directory %s is %w", dir, ErrDataDirInUse)
	}
	return lock, nil
}

func withoutPath(err error) error {
	if inner, is := errors.AsType[*fs.PathError](err); is {
		return inner.Err
	}
	return err
}

// loadKey returns the key in the data directory, which it makes if there is
// none. The file holds a secp256k1 key in hex, as nwaku's --nodekey takes it.
func loadKey(dir string) (key crypto.PrivKey, isNew bool, err error) {
	if dir == "" {
		key, err = newKey()
		return key, true, err
	}
	path := filepath.Join(dir, keyFile)
	saved, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		key, err = createKey(path)
		return key, true, err
	}
	if err != nil {
		return nil, false, fmt.Errorf("cannot read the node key: %w", err)
	}
	text, _, _ := transform.String(unicode.BOMOverride(transform.Nop), string(saved)) // what is not text is not hex either
	raw, err := hex.DecodeString(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(text)), "0x"))
	if err != nil || len(raw) != 32 {
		return nil, false, fmt.Errorf("node key %s is not 64 hex digits: restore it, or remove it to get a new identity", path)
	}
	key, err = crypto.UnmarshalSecp256k1PrivateKey(raw)
	return key, false, err
}

func newKey() (crypto.PrivKey, error) {
	key, _, err := crypto.GenerateKeyPair(crypto.Secp256k1, 0)
	return key, err
}

func createKey(path string) (crypto.PrivKey, error) {
	key, err := newKey()
	if err != nil {
		return nil, err
	}
	raw, err := key.Raw()
	if err == nil {
		err = writeDurably(path, hex.EncodeToString(raw)+"\n")
	}
	if err != nil {
		return nil, fmt.Errorf("cannot save the node key: %w", err)
	}
	return key, nil
}

// writeDurably leaves the whole file or none, also if the power goes.
func writeDurably(path, text string) error {
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.WriteString(text)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	return syncDir(filepath.Dir(path))
}

func syncDir(path string) error {
	dir, err := vfs.Default.OpenDir(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
