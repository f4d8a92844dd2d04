package catchup

import (
	"encoding/json"
	"log/slog"
	"path/filepath"
	"slices"
)

const (
	notesFile = "catch-up.json"
	// notesVersion 1 was a bare time, which nothing can check.
	notesVersion = 2
)

// Notes say what has been listed of each peer's history.
type Notes = Ledger[peerNotes]

// OpenNotes reads those of a data directory. Without one they are kept in memory.
func OpenNotes(dataDir string, log *slog.Logger) *Notes {
	if dataDir == "" {
		return OpenLedger[peerNotes]("", log)
	}
	return OpenLedger[peerNotes](filepath.Join(dataDir, notesFile), log)
}

type peerNotes struct {
	Version int `json:"version"`
	// Topics are the pubsub topics that were listed.
	Topics []string `json:"topics,omitempty"`
	Spans  spans    `json:"spans,omitempty"`
}

// UnmarshalJSON takes the record of any other version for an empty one.
func (n *peerNotes) UnmarshalJSON(text []byte) error {
	type plain peerNotes
	if json.Unmarshal(text, (*plain)(n)) != nil || n.Version != notesVersion {
		*n = peerNotes{Version: notesVersion}
	}
	return nil
}

// inherit returns the spans that may hold for these topics, each still to be checked.
func (n *peerNotes) inherit(topics []string) spans {
	if slices.ContainsFunc(topics, func(topic string) bool { return !slices.Contains(n.Topics, topic) }) {
		return nil
	}
	if !slices.ContainsFunc(n.Spans, func(s span) bool { return s.Count > 0 }) {
		return nil // the peer may have been filled since, and to ask costs little
	}
	var all spans
	for _, s := range n.Spans {
		if s.inherited = true; s.isEmpty() || s.Start < all.end() {
			return nil
		}
		all = append(all, s)
	}
	return all
}
