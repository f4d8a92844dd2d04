package upkeep

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/supervisor"
)

// Repair is `wakurouter repair`.
type Repair struct {
	Source `group:"Which node, as for serve"`
}

// Help is kong's hook for the text above the flags.
func (*Repair) Help() string {
	return "The node must be stopped. A repair that is interrupted goes on when it is run again."
}

// Run checks all of history, and says what it found.
func (c *Repair) Run(ctx context.Context) error {
	settings, err := c.settings()
	if err != nil {
		return err
	}
	dataDir := string(settings.Node.DataDir)
	if err := checkOwner(dataDir); err != nil {
		return err
	}
	repaired, err := supervisor.Repair(ctx, dataDir)
	switch {
	case errors.Is(err, supervisor.ErrDataDirInUse):
		return fmt.Errorf("a node is running on %s: stop it first", dataDir)
	case err != nil && ctx.Err() != nil:
		return errors.New("interrupted: run the same command again to go on")
	case err != nil:
		return err
	}
	_, err = fmt.Println(strings.Join(describe(repaired, dataDir), "\n"))
	return err
}

func describe(repaired pebble.Repaired, dataDir string) (lines []string) {
	lost := false
	for _, shard := range repaired.Shards {
		lines = append(lines, fmt.Sprintf("repaired %s: kept %s, and %s", shard.Dir, count(shard.Kept, "message"), describeLoss(shard.Loss)))
		lost = lost || shard.Messages > 0 || shard.Uncounted
	}
	for _, note := range repaired.Notes {
		lines = append(lines, fmt.Sprintf("removed %s, which was damaged: name the retention bounds at the next start", note))
	}
	if lost {
		lines = append(lines, "subscribers must subscribe again; wakurouter backfill can copy what was lost from another node")
	}
	if len(lines) == 0 {
		lines = append(lines, fmt.Sprintf("nothing is wrong with the history in %s: checked %s", dataDir, count(int64(repaired.Tables), "table")))
	}
	return lines
}

func describeLoss(loss pebble.Loss) string {
	text := "found none lost"
	if loss.Messages > 0 {
		// Both ends are rounded outward, so that they serve as --since and --until.
		from, to := loss.From.Truncate(time.Second), loss.To.Truncate(time.Second).Add(time.Second)
		text = fmt.Sprintf("lost %s from %s to %s", humanize.Comma(loss.Messages), from.Format(time.RFC3339), to.Format(time.RFC3339))
	}
	if loss.Uncounted {
		text += "; others may have gone without a trace"
	}
	return text
}

func count(n int64, thing string) string {
	if n != 1 {
		thing += "s"
	}
	return humanize.Comma(n) + " " + thing
}
