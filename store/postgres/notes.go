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
	set := func(conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, setNote, name, value)
		return err
	}
	err := b.writers.do(ctx, set)
	if !hasCode(err, codeNoTable) {
		return err
	}
	return b.writers.transact(ctx, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, lockSchema+"; "+createNotes); err != nil {
			return err
		}
		return set(tx.Conn())
	})
}
