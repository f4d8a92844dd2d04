package upkeep

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
	"github.com/wakurouter/wakurouter/store/postgres"
	"github.com/wakurouter/wakurouter/supervisor"
)

// Backup is `wakurouter backup`.
type Backup struct {
	Dest textfile.Path `arg:"" help:"A directory that is empty, or does not exist yet."`

	Source `group:"Which node, as for serve"`
}

// Help is kong's hook for the text above the flags.
func (*Backup) Help() string {
	return "The node may be running. To restore, run serve with --data-dir set to the copy, which holds the node's key."
}

// Run makes the copy, or leaves none.
func (c *Backup) Run(ctx context.Context) error {
	if c.Dest == "" {
		return errors.New("the name of the directory to copy to is empty")
	}
	settings, err := c.settings()
	if err != nil {
		return err
	}
	dataDir := string(settings.Node.DataDir)
	copied, err := supervisor.Backup(ctx, dataDir, string(c.Dest))
	if err != nil {
		return err
	}
	lines := []string{fmt.Sprintf("copied %s to %s (%s)", dataDir, c.Dest, humanize.Bytes(uint64(copied.Bytes)))}
	if store := string(settings.Store.Store); postgres.IsURL(store) {
		lines = append(lines, fmt.Sprintf("not copied: the history in PostgreSQL, at %s; use pg_dump", postgres.Redact(store)))
	} else if !copied.History {
		lines = append(lines, "not copied: history, of which the directory holds none; if it is in PostgreSQL, use pg_dump")
	}
	if !copied.Key {
		lines = append(lines, "not copied: the node's key, which is not in the directory")
	}
	for _, path := range copied.Skipped {
		lines = append(lines, fmt.Sprintf("not copied: %s, which is not a plain file or folder", path))
	}
	if _, err := fmt.Println(strings.Join(lines, "\n")); err != nil || len(copied.Damaged) == 0 {
		return err
	}
	return fmt.Errorf("history is damaged in %s, and so is the copy: keep older backups, and run wakurouter repair", strings.Join(copied.Damaged, ", "))
}
