//go:build unix

package upkeep

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

// checkOwner keeps root from leaving files that the node's own user could not read.
func checkOwner(dataDir string) error {
	if info, err := os.Stat(filepath.Join(dataDir, "history")); err == nil {
		if stat, is := info.Sys().(*syscall.Stat_t); is && os.Geteuid() == 0 && stat.Uid != 0 {
			return fmt.Errorf("the history in %s belongs to user %d, who could not use files made by root: run this as that user", dataDir, stat.Uid)
		}
	}
	return nil
}
