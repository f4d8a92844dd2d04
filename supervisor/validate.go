package supervisor

import (
	"cmp"
	"fmt"
	"path/filepath"

	"github.com/wakurouter/wakurouter/transport/client"
)

// Validate returns the error that Start would, as far as the config decides and not the machine.
// It reads the layout of an embedded archive, and changes nothing.
func (c Config) Validate() error {
	return cmp.Or(c.check(), c.Network.Validate(), c.checkEmbedded(), c.checkStorePeers())
}

// historyDir is empty for history in memory.
func (c Config) historyDir() string {
	if c.DataDir == "" {
		return ""
	}
	return filepath.Join(c.DataDir, historyFolder)
}

func (c Config) checkEmbedded() error {
	if c.NoStore || c.Store != nil {
		return nil
	}
	return c.Embedded.Validate(c.historyDir())
}

func (c Config) checkStorePeers() error {
	if len(c.StorePeers) == 0 {
		return nil
	}
	unused, err := client.New(c.StorePeers, client.Config{}) // checks the addresses, and dials none
	if err != nil {
		return fmt.Errorf("store peers: %w", err)
	}
	return unused.Close()
}
