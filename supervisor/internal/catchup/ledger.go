package catchup

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
)

// Ledger is a file that records how far each source has been copied. To lose it
// costs only time, so it is not synced, one that is damaged counts as empty, and one
// that cannot be written is only logged.
type Ledger[T any] struct {
	path    string
	log     *slog.Logger
	mu      sync.Mutex
	records map[string]T
	failing bool
}

// OpenLedger reads the file, if it exists. The empty path means a ledger in memory.
func OpenLedger[T any](path string, log *slog.Logger) *Ledger[T] {
	l := &Ledger[T]{path: path, log: log}
	saved, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Warn("cannot read the saved progress, so copying starts again", "error", err)
	}
	if json.Unmarshal(saved, &l.records) != nil || l.records == nil {
		l.records = map[string]T{}
	}
	return l
}

// peerOf names a source by its peer id, since its address may change.
func peerOf(address string) string {
	return strings.TrimSpace(address[strings.LastIndexByte(address, '/')+1:])
}

// Get returns the record of the source at an address, or the zero value.
func (l *Ledger[T]) Get(address string) T {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.records[peerOf(address)]
}

// Put saves the record of the source at an address. Nil removes it.
func (l *Ledger[T]) Put(address string, record *T) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if record == nil {
		delete(l.records, peerOf(address))
	} else {
		l.records[peerOf(address)] = *record
	}
	err := l.save()
	if err != nil && !l.failing {
		l.log.Warn("cannot save the progress of copying, so the next run will compare more", "error", err)
	}
	l.failing = err != nil
}

func (l *Ledger[T]) save() error {
	if l.path == "" {
		return nil
	}
	if len(l.records) == 0 {
		if err := os.Remove(l.path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	text, err := json.Marshal(l.records)
	if err != nil {
		return err
	}
	// Two backfills into PostgreSQL may share the directory. A backup leaves out a file of this ending.
	temporary := fmt.Sprintf("%s.%d.new", l.path, os.Getpid())
	err = errors.Join(os.MkdirAll(filepath.Dir(l.path), 0o700), os.WriteFile(temporary, text, 0o600))
	if err == nil {
		err = os.Rename(temporary, l.path)
	}
	if err != nil {
		_ = os.Remove(temporary)
	}
	return err
}
