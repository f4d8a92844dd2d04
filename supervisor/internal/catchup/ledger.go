package catchup

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
)

// Ledger is a file that records how far each source has been copied. To lose it
// costs only time, so it is not synced, and one that is damaged counts as empty.
type Ledger[T any] struct {
	path    string
	mu      sync.Mutex
	records map[string]T
}

// OpenLedger reads the file, if it exists. The empty path means a ledger in memory.
func OpenLedger[T any](path string) (*Ledger[T], error) {
	l := &Ledger[T]{path: path}
	saved, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("cannot read the saved progress: %w", err)
	}
	if json.Unmarshal(saved, &l.records) != nil || l.records == nil {
		l.records = map[string]T{}
	}
	return l, nil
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
func (l *Ledger[T]) Put(address string, record *T) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if record == nil {
		delete(l.records, peerOf(address))
	} else {
		l.records[peerOf(address)] = *record
	}
	if err := l.save(); err != nil {
		return fmt.Errorf("cannot save the progress: %w", err)
	}
	return nil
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
	// Two backfills into PostgreSQL may share the directory.
	temporary := fmt.Sprintf("%s.%d", l.path, os.Getpid())
	if err := errors.Join(os.MkdirAll(filepath.Dir(l.path), 0o700), os.WriteFile(temporary, text, 0o600)); err != nil {
		return err
	}
	return os.Rename(temporary, l.path)
}
