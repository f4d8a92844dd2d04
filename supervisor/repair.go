package supervisor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/wakurouter/wakurouter/store/pebble"
)

// Repair checks the embedded history of a stopped node, and cuts out what is damaged; see
// pebble.Repair. If messages are lost it ends the saved subscriptions, which may be owed them.
// While a node runs on the directory it fails with ErrDataDirInUse.
func Repair(ctx context.Context, dataDir string) (pebble.Repaired, error) {
	if err := checkDataDir(dataDir); err != nil {
		return pebble.Repaired{}, err
	}
	if !exists(dataDir, historyFolder) {
		return pebble.Repaired{}, fmt.Errorf("data directory %s holds no history: only the embedded store can be repaired", dataDir)
	}
	lock, err := lockDataDir(dataDir)
	if err != nil {
		return pebble.Repaired{}, err
	}
	repaired, err := pebble.Repair(ctx, filepath.Join(dataDir, historyFolder), pebble.Options{}, func() error {
		for _, name := range []string{subscriptionsFile, holesFile} {
			if err := os.Remove(filepath.Join(dataDir, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
		return syncDir(dataDir)
	})
	return repaired, errors.Join(err, lock.Close())
}
