package postgres

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
)

// createNotes runs with the first note, and is no migration: a node that knows
// nothing of notes can share the database, so the schema keeps its version.
const createNotes = `CREATE TABLE IF NOT EXISTS notes (name text PRIMARY KEY, value bytea NOT NULL)`

const setNote = `
	INSERT INTO notes VALUES ($1, coalesce($2::bytea, '')) ON CONFLICT (name) DO UPDATE SET value = excluded.value`

// Note returns what is kept under a name, and nil if nothing is.
func (b *Backend) Note(ctx context.Context, name string) (value []byte, err error) {
	err = b.writers.do(ctx, func(conn *pgx.Conn) error {
		return conn.QueryRow(ctx, `SELECT value FROM notes WHERE name = $1`, name).Scan(&value)
	})
	if errors.Is(err, pgx.ErrNoRows) || hasCode(err, codeNoTable) {
		return nil, nil
	}
	return value, err
}

// SetNote replaces what is kept under a name, for every node of the database.
func (b *Backend) SetNote(ctx context.Context, name string, value []byte) error {
	_, err := b.writeNote(ctx, setNote, name, value)
	return err
}

// SwapNote is SetNote, unless another node has changed the note since Note returned old.
func (b *Backend) SwapNote(ctx context.Context, name string, old, value []byte) (swapped bool, err error) {
	return b.writeNote(ctx, setNote+` WHERE notes.value = $3`, name, value, old)
}

func (b *Backend) writeNote(ctx context.Context, sql string, args ...any) (written bool, err error) {
	write := func(conn *pgx.Conn) error {
		outcome, err := conn.Exec(ctx, sql, args...)
		written = outcome.RowsAffected() > 0
		return err
	}
	if err = b.writers.do(ctx, write); hasCode(err, codeNoTable) {
		err = b.writers.transact(ctx, func(tx pgx.Tx) error {
			if _, err := tx.Exec(ctx, lockSchema+"; "+createNotes); err != nil {
				return err
			}
			return write(tx.Conn())
		})
	}
	return written && err == nil, err
}
