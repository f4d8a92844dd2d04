package archive

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// boundsNote is the name under which an archive records its bounds.
const boundsNote = "retention"

// Policy is the bounds in force: those that the operator has named, and for the rest those that
// the archive has recorded. Only retention updates it, but once before it starts. Anyone may read.
type Policy struct {
	Store store.Backend
	Log   *slog.Logger
	// Calendar says how old a message is.
	Calendar *Calendar
	Given    store.Retention
	Unnamed  store.Unnamed
	// Notebook is nil if the bounds are not recorded. Shared means that other nodes may change them.
	Notebook store.Notebook
	Shared   bool

	inForce     atomic.Pointer[bounds]
	filledUnder atomic.Pointer[store.Retention]
	trimDone    atomic.Pointer[chan struct{}]
	// settled says that the bounds are decided and recorded.
	settled bool
	// namedAnew says that an operator has changed a bound, until retention takes note.
	namedAnew bool
}

// bounds is the format of the note. Zero is unbounded, and nil is not yet decided.
type bounds struct {
	Age      *int64 `json:"age_ns,omitempty"`
	Messages *int64 `json:"messages,omitempty"`
	Bytes    *int64 `json:"bytes,omitempty"`
}

func (b bounds) retention() store.Retention {
	none := new(int64)
	return store.Retention{Age: time.Duration(*cmp.Or(b.Age, none)), Messages: *cmp.Or(b.Messages, none), Bytes: *cmp.Or(b.Bytes, none)}
}

// or fills in what is not decided.
func (b bounds) or(other bounds) bounds {
	return bounds{cmp.Or(b.Age, other.Age), cmp.Or(b.Messages, other.Messages), cmp.Or(b.Bytes, other.Bytes)}
}

// given splits the operator's bounds from the defaults.
func (p *Policy) given() (named, defaults bounds) {
	split := func(value int64, unnamed bool) (named, byDefault *int64) {
		if unnamed {
			return nil, &value
		}
		return &value, nil
	}
	named.Age, defaults.Age = split(int64(p.Given.Age), p.Unnamed.Age)
	named.Messages, defaults.Messages = split(p.Given.Messages, p.Unnamed.Messages)
	named.Bytes, defaults.Bytes = split(p.Given.Bytes, p.Unnamed.Bytes)
	return named, defaults
}

// Bounds returns those in force. There are none until the archive could be asked for its own.
func (p *Policy) Bounds() store.Retention {
	return cmp.Or(p.inForce.Load(), &bounds{}).retention()
}

// BoundsOrGiven returns those in force or, until there are any, the node's own.
func (p *Policy) BoundsOrGiven() store.Retention {
	if inForce := p.inForce.Load(); inForce != nil {
		return inForce.retention()
	}
	return p.Given
}

// IsPast reports whether a message of that time would only be trimmed again.
func (p *Policy) IsPast(unixNanos int64) bool {
	age := p.Bounds().Age
	return age > 0 && unixNanos < p.Calendar.Now().UnixNano()-int64(age)
}

// Update decides the bounds and records them or, once that is done, follows the record.
func (p *Policy) Update(ctx context.Context) error {
	if p.settled && !p.Shared {
		return nil
	}
	recorded, err := p.read(ctx)
	if err == nil && p.settled {
		p.follow(recorded.bounds)
	} else if err == nil {
		err = p.decide(ctx, recorded)
	}
	if err == nil {
		err = p.readFilled(ctx)
	}
	if err != nil {
		return fmt.Errorf("cannot read the archive's bounds: %w", err)
	}
	if p.settled {
		return nil
	}
	if p.settled, err = p.write(ctx, recorded); err != nil {
		return fmt.Errorf("cannot record the archive's bounds: %w", err)
	}
	return nil
}

func (p *Policy) decide(ctx context.Context, recorded record) error {
	named, defaults := p.given()
	asked := named.or(recorded.bounds)
	decided := asked.or(defaults)
	if p.Notebook != nil && decided.retention() != asked.retention() {
		exceeded, err := exceeds(ctx, p.Store, asked, decided.retention())
		if err != nil {
			return err
		}
		if exceeded || recorded.damaged {
			decided = asked
		}
	}
	// An operator who shortens the age means to delete, and need not wait for the calendar.
	age, was := named.retention().Age, recorded.retention().Age
	if shortened := age > 0 && (was == 0 || age < was); p.inForce.Load() == nil && !shortened {
		if err := p.Calendar.resume(ctx); err != nil {
			return err
		}
	}
	if before := p.inForce.Swap(&decided); before == nil {
		p.namedAnew = asked.retention() != recorded.retention()
	}
	return nil
}

func (b bounds) equals(other bounds) bool {
	same := func(x, y *int64) bool { return x == y || x != nil && y != nil && *x == *y }
	return same(b.Age, other.Age) && same(b.Messages, other.Messages) && same(b.Bytes, other.Bytes)
}

// follow takes up what a node that started later has recorded. Otherwise the strictest node
// would decide for the whole fleet. Whichever node trims first says what that has deleted.
func (p *Policy) follow(recorded bounds) {
	before, now := p.Bounds(), recorded.or(*p.inForce.Load())
	p.inForce.Store(&now)
	if r := now.retention(); r != before {
		p.namedAnew = true
		p.Log.Info("another node has changed the archive's bounds", "age", r.Age, "messages", r.Messages, "bytes", r.Bytes)
	}
}

// record is the archive's note of its bounds. A damaged one decides none.
type record struct {
	bounds
	note    []byte
	damaged bool
}

func (p *Policy) read(ctx context.Context) (record, error) {
	if p.Notebook == nil {
		return record{}, nil
	}
	note, err := p.Notebook.Note(ctx, boundsNote)
	if errors.Is(err, store.ErrDamagedNote) {
		return record{damaged: true}, nil
	} else if err != nil || note == nil {
		return record{}, err
	}
	var b bounds
	decodes := json.Unmarshal(note, &b) == nil
	if r := b.retention(); !decodes || r.Age < 0 || r.Messages < 0 || r.Bytes < 0 {
		return record{note: note, damaged: true}, nil
	}
	return record{bounds: b, note: note}, nil
}

// swapper is a notebook that can leave a note alone if it is no longer what was read.
type swapper interface {
	SwapNote(ctx context.Context, name string, old, value []byte) (swapped bool, err error)
}

// write records the bounds in force, unless another node has recorded its own meanwhile.
func (p *Policy) write(ctx context.Context, old record) (written bool, err error) {
	if p.Notebook == nil || p.inForce.Load().equals(old.bounds) {
		return true, nil
	}
	note := p.encodeBounds()
	if notebook, swaps := p.Notebook.(swapper); swaps {
		return notebook.SwapNote(ctx, boundsNote, old.note, note)
	}
	err = p.Notebook.SetNote(ctx, boundsNote, note)
	return err == nil, err
}

// exceeds reports whether an archive is over a tenth beyond a bound that nobody has asked for.
// It was then kept under others, which it did not record.
func exceeds(ctx context.Context, backend store.Backend, asked bounds, defaults store.Retention) (bool, error) {
	over := func(asked *int64, has, bound int64) bool { return asked == nil && bound > 0 && has-bound > bound/10 }
	usage, err := measure(ctx, backend)
	if err != nil {
		return false, err
	}
	oldest, newest, err := span(ctx, backend)
	return over(asked.Age, newest-oldest, int64(defaults.Age)) ||
		over(asked.Messages, usage.Messages, defaults.Messages) || over(asked.Bytes, usage.Bytes, defaults.Bytes), err
}

// Warnings tells of defaults that were not applied.
func (p *Policy) Warnings() []*messages.Warning {
	inForce := p.inForce.Load()
	if inForce == nil {
		return nil
	}
	var unset []string
	if inForce.Age == nil && p.Given.Age > 0 {
		unset = append(unset, "retention-age")
	}
	if inForce.Messages == nil && p.Given.Messages > 0 {
		unset = append(unset, "retention-messages")
	}
	if inForce.Bytes == nil && p.Given.Bytes > 0 {
		unset = append(unset, "retention-size")
	}
	if unset == nil {
		return nil
	}
	return []*messages.Warning{messages.Warnf("retention_unset",
		"the archive holds more than the defaults would keep, or its record of its bounds is damaged, so no default is applied: start once with %s",
		strings.Join(unset, " and "))}
}
