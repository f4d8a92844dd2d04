package pebble

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/dustin/go-humanize"
)

// repairSlack is the disk that a repair needs besides that for tables.
const repairSlack = 1 << 20

// Repaired is what Repair has found and done.
type Repaired struct {
	// Tables is how many were checked.
	Tables int
	// Shards are those that were damaged.
	Shards []RepairedShard
	// Notes are the files of the notes that were damaged, and are removed.
	Notes []string
}

// RepairedShard is a shard that is sound again.
type RepairedShard struct {
	Dir string
	// Kept is how many entries it holds now.
	Kept int64
	Loss
}

// Repair checks every table of the closed archive in dir, and cuts out the entries that are
// damaged. It calls beforeLoss, if that is not nil, before it cuts any. If it is stopped at any
// point the next Repair does the rest, and reports all.
func Repair(ctx context.Context, dir string, options Options, beforeLoss func() error) (Repaired, error) {
	repaired, err := repair(ctx, dir, options, beforeLoss)
	if err != nil {
		return Repaired{}, fmt.Errorf("cannot repair the history in %s: %w", dir, err)
	}
	return repaired, nil
}

func repair(ctx context.Context, dir string, options Options, beforeLoss func() error) (repaired Repaired, err error) {
	disk := options.FS
	if disk == nil {
		disk = vfs.Default
	}
	if _, err := disk.Stat(disk.PathJoin(dir, formatFile)); err != nil {
		return repaired, err // and no archive is created
	}
	b, err := claim(dir, options)
	if err != nil {
		return repaired, err
	}
	defer func() { err = errors.Join(err, b.Close()) }()

	var patients []*patient
	for _, s := range b.shards {
		p, err := s.examine(ctx)
		if err != nil {
			return repaired, err
		}
		if repaired.Tables += p.checked; p.needs > 0 {
			patients = append(patients, p)
		}
	}
	if err := b.checkRoom(patients); err != nil {
		return repaired, err
	}
	for _, p := range patients {
		shard, err := p.treat(ctx, beforeLoss)
		if err != nil {
			return repaired, err
		}
		repaired.Shards = append(repaired.Shards, shard)
	}
	if repaired.Notes, err = b.folder.dropDamagedNotes(); err != nil {
		return repaired, err
	}
	for _, p := range patients {
		if err := errors.Join(disk.Remove(p.path(damageFile)), syncDir(disk, p.dir)); err != nil {
			return repaired, err
		}
	}
	return repaired, nil
}

// patient is a shard that has been examined.
type patient struct {
	*shard
	checked int
	broken  []tableFile
	// ruined says that the shard's manifest or log is damaged, so that it does not open.
	ruined bool
	// needs is the free disk that its repair may take, and zero if it is sound.
	needs int64
}

// examine changes nothing.
func (s *shard) examine(ctx context.Context) (*patient, error) {
	p := &patient{shard: s}
	files, err := listTables(s.options.FS, s.dir)
	if errors.Is(err, ErrDamaged) || errors.Is(err, syscall.EIO) {
		p.ruined = true
		p.needs, err = s.rebuildingNeeds()
		return p, err
	} else if err != nil {
		return nil, err
	}
	for _, file := range files {
		if err := checkTable(s.options.FS, s.path(file.name)); errors.Is(err, ErrDamaged) {
			// Its rows are written once as a table, and perhaps again to a log and to another table.
			p.broken, p.needs = append(p.broken, file), p.needs+3*file.size
		} else if err = errors.Join(err, ctx.Err()); err != nil {
			return nil, err
		}
	}
	record, err := s.readDamage()
	if p.checked = len(files); len(p.broken)+len(record.Spans) > 0 {
		logs, sizeErr := s.sizeOf(logSuffix) // opening turns them into tables
		p.needs, err = p.needs+logs+repairSlack, errors.Join(err, sizeErr)
	}
	return p, err
}

func (b *Backend) checkRoom(patients []*patient) error {
	var needs uint64
	for _, p := range patients {
		needs += uint64(p.needs)
	}
	if usage, err := b.folder.fs.GetDiskUsage(b.folder.dir); err == nil && usage.AvailBytes < needs {
		return fmt.Errorf("%w: the repair needs %s and %s is free, so nothing was changed", ErrDiskFull, humanize.IBytes(needs), humanize.IBytes(usage.AvailBytes))
	}
	return nil
}

func (p *patient) treat(ctx context.Context, beforeLoss func() error) (RepairedShard, error) {
	if p.ruined {
		if err := p.rebuild(ctx); err != nil {
			return RepairedShard{}, err
		}
	}
	if err := p.open(p.broken); err != nil {
		return RepairedShard{}, err
	}
	if err := p.options.FS.RemoveAll(p.dir + oldSuffix); err != nil {
		return RepairedShard{}, err
	}
	var loss Loss
	err := p.write(ctx, func(e *engine) (err error) {
		loss, err = p.cut(e, beforeLoss)
		return err
	})
	return RepairedShard{Dir: p.dir, Kept: p.totals.Load().entries, Loss: loss}, errors.Join(err, p.close())
}

func (f *folder) dropDamagedNotes() (dropped []string, err error) {
	names, err := f.fs.List(f.dir)
	if err != nil {
		return nil, err
	}
	for _, name := range slices.Sorted(slices.Values(names)) {
		if !strings.HasPrefix(name, notePrefix) {
			continue
		}
		if _, err = readSealed(f.fs, f.path(name)); errors.Is(err, ErrDamaged) {
			dropped, err = append(dropped, f.path(name)), f.fs.Remove(f.path(name))
		}
		if err != nil {
			return nil, err
		}
	}
	return dropped, nil
}
