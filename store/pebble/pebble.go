// Package pebble is the embedded store backend: a folder that holds one Pebble
// database for each shard. docs/reference/formats.md describes the format.
package pebble

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/dustin/go-humanize"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// The defaults and bounds of Options.
const (
	DefaultShards       = 2
	MaxShards           = 64
	DefaultMemoryBytes  = 128 << 20
	DefaultMinFreeBytes = 256 << 20

	minMemoryPerShard = 2 << 20
)

// The states in which a shard refuses writes. Append and Usage wrap them.
var (
	// ErrDiskFull passes once there is space again.
	ErrDiskFull = errors.New("the disk is full")
	// ErrDiskFailing passes once the disk takes and syncs writes again.
	ErrDiskFailing = errors.New("the disk is failing")
)

var (
	// ErrDamaged is wrapped by a read that wants what damage has taken, and by an Open that
	// cannot go on. Repair ends both.
	ErrDamaged = errors.New("history is damaged")

	errClosed = errors.New("history is closed")
	discard   = slog.New(slog.DiscardHandler)
)

// Options configure a Backend. The zero value is ready to use.
type Options struct {
	// Shards is fixed when the archive is created. Zero means whatever the
	// archive has, or DefaultShards for a new one.
	Shards int
	// MemoryBytes bounds the cache and write buffers of all shards together. It
	// is at least 2 MiB for each shard. Zero means DefaultMemoryBytes.
	MemoryBytes int64
	// MinFreeBytes is the free disk space below which writes are refused, so that
	// retention still has room to work. Zero means DefaultMinFreeBytes, and a
	// negative number means no reserve.
	MinFreeBytes int64
	// Logger gets what no call returns, such as errors of compactions. Nil means no logs.
	Logger *slog.Logger
	// FS holds the folder. Nil means the operating system's file system.
	FS vfs.FS
}

// Backend is a store.Backend and a store.Notebook on the local disk.
type Backend struct {
	folder folder
	shards []*shard
	lock   io.Closer
	cache  *pebble.Cache
	tables *pebble.FileCache

	trimming, reclaiming sync.Mutex
	// noting guards the files of notes, and closed.
	noting sync.Mutex
	closed bool
	// tooLarge is set while the size limit exceeds the disk.
	tooLarge atomic.Pointer[messages.Warning]

	stop     context.CancelFunc
	upkeep   sync.WaitGroup
	closing  sync.Once
	closeErr error
}

// Open opens the archive in dir, a folder of its own, or creates it. The empty
// dir means an archive in memory, which Close discards.
func Open(dir string, options Options) (*Backend, error) {
	if dir == "" {
		dir, options.FS = "memory", vfs.NewMem()
	}
	backend, err := open(dir, options)
	if err != nil {
		return nil, fmt.Errorf("cannot open the history in %s: %w", dir, err)
	}
	return backend, nil
}

func open(dir string, options Options) (*Backend, error) {
	b, err := claim(dir, options)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	b.stop = stop
	if err := b.openShards(); err != nil {
		return nil, errors.Join(err, b.Close())
	}
	for _, s := range b.shards {
		b.upkeep.Go(func() { s.watch(ctx) })
		b.upkeep.Go(func() { s.guard(ctx) })
		b.upkeep.Go(func() { s.reclaim(ctx, &b.reclaiming) })
	}
	return b, nil
}

// claim returns a backend that holds the folder, and whose shards are not open yet.
func claim(dir string, options Options) (*Backend, error) {
	options.MemoryBytes = cmp.Or(options.MemoryBytes, DefaultMemoryBytes)
	options.MinFreeBytes = cmp.Or(options.MinFreeBytes, DefaultMinFreeBytes)
	options.Logger = cmp.Or(options.Logger, discard)
	if options.FS == nil {
		options.FS, dir = vfs.Default, realPath(dir)
	}
	b := &Backend{folder: folder{fs: options.FS, dir: dir}, stop: func() {}}
	var err error
	if b.lock, err = b.folder.claim(options); err != nil {
		return nil, err
	}
	options.Shards = b.folder.Shards
	b.cache = pebble.NewCache(options.MemoryBytes)
	b.tables = pebble.NewFileCache(min(runtime.GOMAXPROCS(0), 8), store.ReadOpenFiles().Share)
	for i := range options.Shards {
		b.shards = append(b.shards, &shard{
			dir:      b.folder.shardDir(i),
			options:  options,
			cache:    b.cache,
			tables:   b.tables,
			log:      options.Logger.With("shard", i),
			littered: make(chan struct{}, 1),
			alarm:    make(chan struct{}, 1),
		})
	}
	return b, nil
}

func (b *Backend) openShards() error {
	for _, s := range b.shards {
		if err := s.open(nil); err != nil {
			return err
		}
		if err := s.engine.fuse.err(); err != nil && b.folder.unfinished {
			return err
		}
	}
	return b.folder.finish()
}

// Validate returns the error that Open would for these options, with the archive in dir or a
// new one. It changes nothing, and leaves any fault of the folder itself to Open.
func (o Options) Validate(dir string) error {
	o.MemoryBytes = cmp.Or(o.MemoryBytes, DefaultMemoryBytes)
	f := folder{fs: cmp.Or(o.FS, vfs.Default), dir: dir}
	if dir == "" || f.readLayout() != nil {
		f.Shards = cmp.Or(o.Shards, DefaultShards)
	}
	if err := o.check(f.Shards); err != nil {
		return fmt.Errorf("cannot open the history in %s: %w", cmp.Or(dir, "memory"), err)
	}
	return nil
}

// check refuses options that cannot serve an archive of so many shards.
func (o Options) check(shards int) error {
	if shards < 1 || shards > MaxShards {
		return fmt.Errorf("the shard count is %d, and must be from 1 to %d", shards, MaxShards)
	}
	if o.Shards != 0 && o.Shards != shards {
		return fmt.Errorf("it has %d shards, not %d, and the count cannot change: leave it unset, or use a new directory", shards, o.Shards)
	}
	if least := int64(shards) * minMemoryPerShard; o.MemoryBytes < least {
		return fmt.Errorf("%d shards need at least %s of memory, not %d bytes", shards, humanize.IBytes(uint64(least)), o.MemoryBytes)
	}
	return nil
}

// Shards implements store.Backend.
func (b *Backend) Shards() []store.Shard {
	shards := make([]store.Shard, len(b.shards))
	for i, s := range b.shards {
		shards[i] = s
	}
	return shards
}

// Close waits for calls in progress and releases the folder. Later calls fail.
func (b *Backend) Close() error {
	b.closing.Do(func() {
		b.noting.Lock()
		b.closed = true
		b.noting.Unlock()
		b.stop()
		b.upkeep.Wait()
		for _, s := range b.shards {
			b.closeErr = errors.Join(b.closeErr, s.close())
		}
		b.tables.Unref()
		b.cache.Unref()
		b.closeErr = errors.Join(b.closeErr, b.lock.Close())
	})
	return b.closeErr
}
