package bans

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/wakurouter/wakurouter/transport"
)

const fileVersion = 1

type file struct {
	Version int     `json:"version"`
	Bans    []saved `json:"bans"`
}

type saved struct {
	Target string    `json:"target"`
	Reason string    `json:"reason,omitempty"`
	Since  time.Time `json:"since"`
	Until  time.Time `json:"until,omitzero"`
}

func encode(all []*ban) []byte {
	f := file{Version: fileVersion, Bans: []saved{}}
	for _, b := range all {
		f.Bans = append(f.Bans, saved{b.target.String(), b.reason, b.since.UTC(), b.until.UTC()})
	}
	encoded, _ := json.MarshalIndent(f, "", "  ") // it holds only text, and times of this millennium
	return append(encoded, '\n')
}

// decode also takes a file that an operator has edited, in which a ban needs only its target.
func decode(encoded []byte) (map[transport.Target]*ban, error) {
	all := map[transport.Target]*ban{}
	if encoded == nil {
		return all, nil
	}
	encoded = bytes.TrimPrefix(encoded, []byte("\ufeff"))
	var f file
	err := json.Unmarshal(encoded, &f)
	if err == nil { // a misspelt key would lift bans, or make one last for ever
		strict := json.NewDecoder(bytes.NewReader(encoded))
		strict.DisallowUnknownFields()
		err = strict.Decode(new(file))
	}
	switch {
	case f.Version > fileVersion:
		return nil, fmt.Errorf("it is of version %d, which needs a newer wakurouter", f.Version)
	case err != nil:
		return nil, err
	case f.Version != fileVersion:
		return nil, errors.New(`it lacks "version": 1`)
	case len(f.Bans) > maxBans:
		return nil, fmt.Errorf("it has %d bans, and a node takes %d", len(f.Bans), maxBans)
	}
	for _, s := range f.Bans {
		target, err := transport.ParseTarget(s.Target)
		if err != nil {
			return nil, err
		}
		if all[target] != nil {
			return nil, fmt.Errorf("it names %s twice", target)
		}
		if s.Since.IsZero() {
			s.Since = time.Now().Round(0)
		}
		if s.Until.After(s.Since.Add(maxDuration)) {
			return nil, fmt.Errorf(`the ban on %s is for over 100 years: leave "until" out`, target)
		}
		all[target] = &ban{target: target, reason: s.Reason, since: s.Since, until: s.Until}
	}
	return all, nil
}
